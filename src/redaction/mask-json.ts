// Masking in JSON text. The result is valid JSON, and the same as before outside the masked values.
import { opensJson } from "../decode/envelopes.js";
import {
  COLON,
  OPEN_ARRAY,
  OPEN_OBJECT,
  QUOTE,
  skipSpace,
  stringEnd,
  valueEnd,
} from "../decode/json-scan.js";
import { eachEntry, MAX_SOURCE_DEPTH } from "../decode/json-source.js";
import {
  ENVELOPE_FIELD,
  innerJson,
  MAX_LAYERS,
  mayHoldJson,
  numberEnd,
  outerJson,
  startsNumber,
  TextBuilder,
} from "./json-text.js";
import { type Place, rootOf } from "./places.js";
import { KEY, MASK, type Search, VALUE } from "./secret-index.js";
import { EVERYTHING, maskRanges, type Secrets, MIN_COPY_LENGTH } from "./secrets.js";

const MASKED_VALUE = JSON.stringify(MASK);
const BASE64_FIELD = /^data[_-]?base64$/i;

/** In a payload, a short value or a field's name that equals a secret is a coincidence, not a copy. */
const COPIES: Search = { shortest: MIN_COPY_LENGTH, kinds: VALUE | KEY };

export interface JsonBody {
  /** Valid JSON. */
  readonly text: string;
  /** The payload is in a field of an envelope. */
  readonly isWrapped: boolean;
  /** The payload has not been located in the body, so it could be at any depth. */
  readonly isUnread: boolean;
}

/** Adds the values at `paths` to `secrets`. */
export function collectPaths(body: JsonBody, paths: readonly string[], secrets: Secrets): void {
  new PathWalk(secrets).run(body, paths);
}

/** The text with the values at `paths` masked. */
export function maskPaths(body: JsonBody, paths: readonly string[]): string {
  return new PathWalk(undefined).run(body, paths);
}

/**
 * A dead letter's payload is often not the shape that it should be, so this errs towards hiding: JSON in
 * strings is opened, and a path that is not where it belongs is sought at every depth.
 */
class PathWalk {
  /** If this is set the walk collects secrets into it. Otherwise it rewrites the text. */
  readonly #secrets: Secrets | undefined;
  readonly #reached = new Set<Place>();

  constructor(secrets: Secrets | undefined) {
    this.#secrets = secrets;
  }

  run({ text, isWrapped, isUnread }: JsonBody, paths: readonly string[]): string {
    const masked = this.#walk(text, rootOf(paths, isWrapped, isUnread), 0);
    const found = new Set([...this.#reached].flatMap((place) => place.ends));
    const missing = isUnread ? [] : paths.filter((path) => !found.has(path));
    return missing.length === 0 ? masked : this.#walk(masked, rootOf(missing, isWrapped, true), 0);
  }

  #walk(text: string, root: Place, layer: number): string {
    const result = new TextBuilder(text);
    const hide = (start: number, end: number): void => {
      if (end - start === MASKED_VALUE.length && text.startsWith(MASKED_VALUE, start)) return;
      if (this.#secrets) this.#secrets.addRedacted(text, start, end);
      else result.replace(start, end, MASKED_VALUE);
    };
    const visit = (start: number, place: Place, key: string | number, depth: number): number => {
      const code = text.charCodeAt(start);
      const isContainer = code === OPEN_OBJECT || code === OPEN_ARRAY;
      if (isContainer && place.leadsOn && place.ends.length === 0 && depth < MAX_SOURCE_DEPTH) {
        return eachEntry(text, start, (name, at) => visit(at, place.under(name), name, depth + 1));
      }
      const end = valueEnd(text, start);
      if (!place.leadsOn) return end;
      if (place.ends.length > 0) this.#reached.add(place);
      if (place.ends.length > 0 || isContainer) hide(start, end);
      else if (code === QUOTE) {
        const isBase64 = typeof key === "string" && key.length >= 10 && BASE64_FIELD.test(key);
        if (isBase64 || mayHoldJson(text, start)) {
          const source = text.slice(start, end);
          const inner = layer < MAX_LAYERS ? innerJson(source, isBase64) : undefined;
          const masked = inner === undefined ? inner : this.#walk(inner, place, layer + 1);
          if (masked === undefined && (isBase64 || place.hidesScalar || isBrokenJson(source, place)))
            hide(start, end);
          else if (masked !== undefined && masked !== inner)
            result.replace(start, end, outerJson(masked, isBase64));
        } else if (place.hidesScalar) hide(start, end);
      } else if (place.hidesScalar && startsNumber(code)) hide(start, end);
      return end;
    };
    visit(skipSpace(text, 0), root, "", 0);
    return result.toString();
  }
}

/** Prose may open with a bracket too, but is seldom on the way to a masked field. */
function isBrokenJson(source: string, place: Place): boolean {
  const held = JSON.parse(source) as string;
  return opensJson(held) && (place.isOnTheWay || held.includes('":'));
}

/** The text with each copy of a secret masked, in keys too. What names the message's `type` stays. */
export function maskCopies(
  text: string,
  isWrapped: boolean,
  secrets: Secrets,
  type: string | null,
  layer = 0,
): string {
  const result = new TextBuilder(text);
  let depth = 0;
  let key = "";
  for (let at = 0, end = 1; at < text.length; at = end, end = at + 1) {
    const code = text.charCodeAt(at);
    if (code !== QUOTE && !startsNumber(code)) {
      if (code === OPEN_OBJECT || code === OPEN_ARRAY) depth++;
      else if (code === OPEN_OBJECT + 2 || code === OPEN_ARRAY + 2) depth--;
      continue;
    }
    end = code === QUOTE ? stringEnd(text, at) : numberEnd(text, at);
    const source = text.slice(at, end);
    const isKey = text.charCodeAt(skipSpace(text, end)) === COLON;
    const held =
      code !== QUOTE ? source : source.includes("\\") ? (JSON.parse(source) as string) : source.slice(1, -1);
    if (isKey) key = held;
    if (held === MASK || held === type) continue;

    const isBase64 = !isKey && code === QUOTE && BASE64_FIELD.test(key);
    const opens = !isKey && code === QUOTE && layer < MAX_LAYERS && (isBase64 || mayHoldJson(text, at));
    const inner = opens ? innerJson(source, isBase64) : undefined;
    if (inner !== undefined) {
      const masked = maskCopies(inner, false, secrets, type, layer + 1);
      if (masked !== inner) result.replace(at, end, outerJson(masked, isBase64));
      continue;
    }
    const isInEnvelope = isWrapped && depth === 1;
    if (isInEnvelope && ENVELOPE_FIELD.test(key) && (isKey || key === "specversion")) continue;
    const found = secrets.find(
      held,
      isInEnvelope && !isKey && !ENVELOPE_FIELD.test(key) ? EVERYTHING : COPIES,
      [],
    );
    if (found.length > 0)
      result.replace(at, end, code === QUOTE ? JSON.stringify(maskRanges(held, found)) : MASKED_VALUE);
  }
  return result.toString();
}
