// People edit what they were shown. A mask that they left standing means "as it was", never the mask itself.
import { replaceSpans, skipSpace, type Span, stringEnd, valueEnd } from "../decode/json-scan.js";
import { eachEntry } from "../decode/json-source.js";
import { MASK } from "../decode/mask.js";

interface Entry extends Span {
  readonly key: string | number;
  readonly text: string;
}

/**
 * `edited` with each mask replaced by what `stored` has there; `shown` is `stored` as it was masked.
 * Undefined if some mask stands where it is unclear which value it means. All three must be valid JSON.
 */
export function unmaskEdit(edited: string, shown: string, stored: string): string | undefined {
  if (!edited.includes(MASK)) return edited;
  if (compact(edited) === compact(shown)) return stored;
  const [entries, shownEntries, storedEntries] = [entriesOf(edited), entriesOf(shown), entriesOf(stored)];
  if (entries === undefined) return undefined;
  const edits: (Span & { replacement: string })[] = [];
  for (const entry of entries.filter(({ text }) => text.includes(MASK))) {
    const at = counterpart(entry, entries, shownEntries ?? []);
    const [before, original] = [shownEntries?.[at], storedEntries?.[at]];
    const replacement = before && original && unmaskEdit(entry.text, before.text, original.text);
    if (replacement === undefined) return undefined;
    edits.push({ ...entry, replacement });
  }
  return replaceSpans(edited, edits, (_, edit) => edit.replacement);
}

/** An element that moved must not get its neighbour's secret, so its place alone is the last resort. */
function counterpart({ key, text }: Entry, edited: readonly Entry[], shown: readonly Entry[]): number {
  if (typeof key === "string") return shown.findLastIndex((entry) => entry.key === key);
  const wanted = compact(text);
  const isSameLength = edited.length === shown.length;
  if (isSameLength && compact(shown[key]?.text ?? "") === wanted) return key;
  const twins = shown.flatMap((entry, at) => (compact(entry.text) === wanted ? [at] : []));
  if (twins.length > 0) return twins.length === 1 ? (twins[0] ?? -1) : -1;
  const former = compact(shown[key]?.text ?? "");
  const hasMoved = edited.some((entry, at) => {
    return compact(entry.text) === former && compact(shown[at]?.text ?? "") !== former;
  });
  return isSameLength && !hasMoved ? key : -1;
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
  let result = "";
  for (let at = 0; at < text.length;) {
    const quote = text.indexOf('"', at);
    const [start, end] = quote < 0 ? [text.length, text.length] : [quote, stringEnd(text, quote)];
    result += text.slice(at, start).replace(/\s+/g, "") + text.slice(start, end);
    at = end;
  }
  return result;
}
