// Reads and edits JSON as text, so that numbers stay as they were written.
// Every text here must be valid JSON, nested no deeper than MAX_SOURCE_DEPTH.
import { replaceSpans, skipSpace, type Span, stringEnd, valueEnd } from "./json-scan.js";
import { parseJson } from "./json.js";
import { descend, endsHere, type Keys, type Paths, splitPaths } from "./paths.js";

/** The functions that read source text are recursive. This depth is well within the stack's limit. */
export const MAX_SOURCE_DEPTH = 1000;

/** A field of an object. Its span is that of its value. */
export interface Member extends Span {
  readonly name: string;
}

/** The value of any text, with big integers as bigint. Throws a Refusal that begins with `subject`. */
export function parseSource(text: string, subject = "The payload"): unknown {
  return parseJson(text, MAX_SOURCE_DEPTH, subject);
}

/**
 * Calls `visit` for each field or element of the container that opens at `start`, and returns the offset
 * after it. `visit` gets the offset of a value, and must return the offset after that.
 */
export function eachEntry(
  text: string,
  start: number,
  visit: (key: string | number, at: number) => number,
): number {
  const isArray = text[start] === "[";
  let at = skipSpace(text, start + 1);
  for (let index = 0; at < text.length && text[at] !== "]" && text[at] !== "}"; index++) {
    let key: string | number = index;
    if (!isArray) {
      const end = stringEnd(text, at);
      key = text.slice(at + 1, end - 1);
      if (key.includes("\\")) key = JSON.parse(`"${key}"`) as string;
      at = skipSpace(text, skipSpace(text, end) + 1);
    }
    at = skipSpace(text, visit(key, at));
    if (text[at] === ",") at = skipSpace(text, at + 1);
  }
  return at + 1;
}

/** The fields of the object that `text` holds, repeated ones too; undefined if it holds something else. */
export function membersOf(text: string): Member[] | undefined {
  const open = skipSpace(text, 0);
  if (text[open] !== "{") return undefined;
  const members: Member[] = [];
  eachEntry(text, open, (name, start) => {
    const end = valueEnd(text, start);
    members.push({ name: String(name), start, end });
    return end;
  });
  return members;
}

/**
 * The positions of the values at a dotted path, in order. The path "" is the whole value. There may be several if
 * the path has a `*`, crosses an array without an index, or matches a repeated key.
 */
export function findSpans(text: string, path: string): Span[] {
  const spans: Span[] = [];
  const visit = (start: number, paths: Paths): number => {
    const isFound = endsHere(paths);
    if (!isFound && paths.length > 0 && (text[start] === "{" || text[start] === "[")) {
      return eachEntry(text, start, (key, at) => visit(at, descend(paths, key)));
    }
    const end = valueEnd(text, start);
    if (isFound) spans.push({ start, end });
    return end;
  };
  visit(skipSpace(text, 0), splitPaths([path]));
  return spans;
}

/**
 * Applies an RFC 7386 merge patch to JSON text. Every number, in the patch too, stays as it was written.
 * Both texts must have passed `parseSource`.
 */
export function mergePatch(target: string, patch: string): string {
  const changes = fieldsOf(patch);
  if (changes === undefined) return patch.trim();
  const fields = fieldsOf(target) ?? new Map<string, string>();
  for (const [name, change] of changes) {
    if (change === "null") fields.delete(name);
    else fields.set(name, mergePatch(fields.get(name) ?? "null", change));
  }
  return `{${Array.from(fields, ([name, source]) => `${JSON.stringify(name)}:${source}`).join(",")}}`;
}

/** If a key is repeated, the last value wins, as in `JSON.parse`. */
function fieldsOf(text: string): Map<string, string> | undefined {
  const members = membersOf(text);
  return members && new Map(members.map(({ name, start, end }) => [name, text.slice(start, end)]));
}

/** JSON text with new fields, each given as JSON text. A field whose parent is not an object is left out. */
export function insertFields(text: string, fields: readonly { keys: Keys; json: string }[]): string {
  const insertions: (Span & { text: string })[] = [];
  const visit = (start: number, here: typeof fields, depth: number): number => {
    if (text[start] !== "{" && text[start] !== "[") return valueEnd(text, start);
    const below = new Map<string | number | undefined, (typeof fields)[number][]>();
    for (const field of here) {
      const key = field.keys.length > depth + 1 ? field.keys[depth] : undefined;
      if (!below.get(key)?.push(field)) below.set(key, [field]);
    }
    const end = eachEntry(text, start, (key, at) => {
      const inner = below.get(key);
      return inner ? visit(at, inner, depth + 1) : valueEnd(text, at);
    });
    const own = below.get(undefined)?.map(({ keys, json }) => `${JSON.stringify(keys[depth])}:${json}`);
    if (own && text[start] === "{") {
      const comma = skipSpace(text, start + 1) === end - 1 ? "" : ",";
      insertions.push({ start: end - 1, end: end - 1, text: comma + own.join(",") });
    }
    return end;
  };
  visit(skipSpace(text, 0), fields, 0);
  return replaceSpans(text, insertions, (_, insertion) => insertion.text);
}
