import { opensJson } from "./envelopes.js";
import { replaceSpans, skipSpace, type Span, valueEnd } from "./json-scan.js";
import { eachEntry } from "./json-source.js";
import { descend, endsHere, foldName, type Paths, splitPaths } from "./paths.js";
import { envelopeOf, readBase64Json, readJson, type SourceRecord } from "./payload-source.js";

/** What stands in place of a masked value. */
export const MASK = "[redacted]";

export interface Masked {
  /** Still valid JSON, and the same as before outside the masked values. */
  readonly text: string;
  /** The JSON source of each value that was masked, to look for in error text. */
  readonly hidden: readonly string[];
}

/**
 * The whole body as text, envelope and all, with the payload's `paths` masked. Undefined if the body is not
 * JSON: the caller must then mask it whole. `typeName` is as for `findPayloadSource`.
 */
export function maskBody(
  record: SourceRecord,
  paths: readonly string[],
  typeName?: string | null,
): Masked | undefined {
  const body = readJson(record.body);
  if (body === undefined) return undefined;
  const isWrapped = Boolean(envelopeOf(record, body, typeName)?.field);
  // Every field that can hold a payload, since a body may have two of them.
  return mask(body.text, paths, isWrapped ? [["payload"], ["data"], ["database64"], ["message"]] : [[]]);
}

/** The same for the text of a bare payload, which must have passed `parseSource`. */
export function maskPayload(text: string, paths: readonly string[]): Masked {
  return mask(text, paths, [[]]);
}

/**
 * A dead letter's payload is often not the shape that it should be, so this errs towards hiding: names match
 * in any letter case, JSON in strings is opened, and a path that is not where it belongs is sought at every
 * depth.
 */
function mask(source: string, paths: readonly string[], roots: Paths): Masked {
  const hidden: string[] = [];
  let text = source;
  for (const path of splitPaths(paths.map(foldName))) {
    const before = hidden.length;
    const rooted = roots.map((root) => [...root, ...path]);
    text = new Masker([], hidden).run(text, rooted, 0);
    if (hidden.length > before) continue;
    // A leading `*` would match everywhere, and says nothing once the depth is open.
    const floating = path.slice(path.findIndex((name) => name !== "*"));
    if (floating[0] !== "*") text = new Masker([floating], hidden).run(text, [floating], 0);
    if (hidden.length > before) continue;
    // A producer may have put the secret itself where the object around it belongs.
    const around = path
      .map((_, end) => path.slice(0, end))
      .filter((part) => part.some((name) => name !== "*"));
    const places = roots.flatMap((root) => around.map((part) => [...root, ...part]));
    if (places.length > 0) text = new Masker([], hidden, /["\d-]/).run(text, places, 0);
  }
  return { text, hidden: hidden.filter((value) => value !== MASKED_VALUE) };
}

const MASKED_VALUE = JSON.stringify(MASK);

/** JSON in a string in JSON in a string: deeper than this, the string is masked whole. */
const MAX_LAYERS = 3;

class Masker {
  readonly #everywhere: Paths;
  readonly #hidden: string[];
  readonly #opening: RegExp;

  /** Only values whose first character matches `opening` are masked. */
  constructor(everywhere: Paths, hidden: string[], opening = /./) {
    this.#opening = opening;
    this.#everywhere = everywhere;
    this.#hidden = hidden;
  }

  run(text: string, paths: Paths, layer: number): string {
    const edits: (Span & { replacement: string })[] = [];
    const visit = (start: number, here: Paths, name: string | number): number => {
      const isFound = endsHere(here) && this.#opening.test(text.charAt(start));
      if (!isFound && here.length > 0 && (text[start] === "{" || text[start] === "[")) {
        return eachEntry(text, start, (key, at) => {
          const folded = typeof key === "string" ? foldName(key) : key;
          return visit(at, [...new Set([...descend(here, folded), ...this.#everywhere])], folded);
        });
      }
      const end = valueEnd(text, start);
      if (isFound) edits.push({ start, end, replacement: this.#hide(text.slice(start, end)) });
      else if (here.length > 0 && text[start] === '"') {
        const replacement = this.#inString(text.slice(start, end), here, name === "database64", layer);
        if (replacement !== undefined) edits.push({ start, end, replacement });
      }
      return end;
    };
    visit(skipSpace(text, 0), paths, "");
    return replaceSpans(text, edits, (_, edit) => edit.replacement);
  }

  /** The string's new source, or undefined to leave it. */
  #inString(source: string, paths: Paths, isBase64: boolean, layer: number): string | undefined {
    const held = JSON.parse(source) as string;
    if (held === MASK || (!isBase64 && !opensJson(held))) return undefined;
    const inner = layer === MAX_LAYERS ? undefined : isBase64 ? readBase64Json(held) : readJson(held);
    if (inner === undefined) {
      // Prose may open with a bracket too, but is seldom on the way to a masked field.
      const isOnTheWay = paths.length > this.#everywhere.length;
      return isOnTheWay || isBase64 || held.includes('":') ? this.#hide(source) : undefined;
    }
    const masked = this.run(inner.text, paths, layer + 1);
    if (masked === inner.text) return undefined;
    return JSON.stringify(isBase64 ? Buffer.from(masked).toString("base64") : masked);
  }

  #hide(source: string): string {
    this.#hidden.push(source);
    return MASKED_VALUE;
  }
}
