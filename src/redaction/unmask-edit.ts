// Users edit the masked text that they were shown. A mask left in place means "keep the stored value".
import { isSpace, QUOTE, skipSpace, type Span, stringEnd, valueEnd } from "../decode/json-scan.js";
import { eachEntry } from "../decode/json-source.js";
import { TextBuilder } from "./json-text.js";
import { MASK } from "./secret-index.js";

/** Each level reads the text below it once more, so the depth at which an edit may change things is bounded. */
const MAX_DEPTH = 32;

/** A field or an element. Its span is that of its value. */
interface Entry extends Span {
  readonly key: string | number;
  readonly text: string;
}

/**
 * `edited` with each mask replaced by what `stored` has there; `shown` is `stored` as it was masked.
 * Undefined if some mask stands where it is unclear which value it means. All three must be valid JSON.
 */
export function unmaskEdit(edited: string, shown: string, stored: string, depth = 0): string | undefined {
  if (!edited.includes(MASK)) return edited;
  if (edited === shown || compact(edited) === compact(shown)) return stored;
  const entries = depth < MAX_DEPTH ? entriesOf(edited) : undefined;
  if (entries === undefined) return undefined;
  const [shownEntries = [], storedEntries = []] = [entriesOf(shown), entriesOf(stored)];
  const counterpart = (typeof entries[0]?.key === "string" ? byName : byContent)(entries, shownEntries);
  const result = new TextBuilder(edited);
  let previousEnd = 0;
  for (const entry of entries) {
    const from = previousEnd;
    previousEnd = entry.end;
    const hasMaskedKey = typeof entry.key === "string" && entry.key.includes(MASK);
    if (!hasMaskedKey && !entry.text.includes(MASK)) continue;
    const at = counterpart(entry);
    const [before, original] = [shownEntries[at], storedEntries[at]];
    const replacement = before && original && unmaskEdit(entry.text, before.text, original.text, depth + 1);
    if (replacement === undefined) return undefined;
    if (hasMaskedKey) {
      const keyStart = edited.indexOf('"', from);
      result.replace(keyStart, stringEnd(edited, keyStart), JSON.stringify(original?.key));
    }
    result.replace(entry.start, entry.end, replacement);
  }
  return result.toString();
}

/** Gives the position among the shown entries of the one that an edited entry was, or -1. */
type Counterpart = (entry: Entry) => number;

function byName(_edited: readonly Entry[], shown: readonly Entry[]): Counterpart {
  const positions = new Map<string | number, number>();
  for (const [at, { key }] of shown.entries()) {
    // Several keys may have been masked alike.
    positions.set(key, positions.has(key) && String(key).includes(MASK) ? -1 : at);
  }
  return ({ key }) => positions.get(key) ?? -1;
}

/** An element that moved must not get its neighbour's secret, so matching by position is the last resort. */
function byContent(edited: readonly Entry[], shown: readonly Entry[]): Counterpart {
  const [now, before] = [edited.map(({ text }) => compact(text)), shown.map(({ text }) => compact(text))];
  const isSameLength = now.length === before.length;
  const positions = new Map<string | undefined, number>();
  for (const [at, text] of before.entries()) positions.set(text, positions.has(text) ? -1 : at);
  const moved = new Set<string | undefined>(now.filter((text, at) => text !== before[at]));
  return ({ key }) => {
    const at = Number(key);
    if (isSameLength && now[at] === before[at]) return at;
    return positions.get(now[at]) ?? (isSameLength && !moved.has(before[at]) ? at : -1);
  };
}

function entriesOf(text: string): Entry[] | undefined {
  const open = skipSpace(text, 0);
  if (text[open] !== "{" && text[open] !== "[") return undefined;
  const entries: Entry[] = [];
  eachEntry(text, open, (key, start) => {
    const end = valueEnd(text, start);
    entries.push({ key, start, end, text: text.slice(start, end) });
    return end;
  });
  return entries;
}

/** JSON without the space between its tokens. */
function compact(text: string): string {
  const result = new TextBuilder(text);
  for (let at = 0; at < text.length;) {
    const code = text.charCodeAt(at);
    if (isSpace(code)) result.replace(at, (at = skipSpace(text, at)), "");
    else at = code === QUOTE ? stringEnd(text, at) : at + 1;
  }
  return result.toString();
}
