// Reading and rewriting JSON as text. Nothing here builds the values of a body: parsed, a body of 8 MiB can
// take 200 MB, and a worker may hold one copy of those already.
import { PREFIX_BYTES } from "../decode/body.js";
import { type Envelope, fromBase64, opensJson } from "../decode/envelopes.js";
import { BACKSLASH, isSpace, OPEN_ARRAY, OPEN_OBJECT, skipSpace, valueEnd } from "../decode/json-scan.js";
import { eachEntry } from "../decode/json-source.js";
import { findSyntaxError } from "../decode/json-syntax.js";
import { envelopeOf, type SourceRecord } from "../decode/payload-source.js";
import { Refusal } from "../decode/refusal.js";
import { readText } from "../decode/text.js";
import { type Bytes, toBuffer } from "../records/record.js";

/** JSON in a string in JSON in a string: deeper than this, a string is not opened. */
export const MAX_LAYERS = 3;

/** The fields by which an envelope is recognised. */
export const ENVELOPE_FIELD =
  /^(?:specversion|(?:message|event)?[_-]*type|payload|data(?:_base64)?|message)$/i;

/** The JSON in `bytes`, however it is encoded, or undefined. `isValid` skips the syntax check. */
export function jsonText(bytes: Bytes, isValid = false): string | undefined {
  const isFramed = (typeof bytes === "string" ? bytes.charCodeAt(0) : bytes[0]) === 0;
  const text = unlessRefused(() => readText(isFramed ? toBuffer(bytes).subarray(PREFIX_BYTES) : bytes, "It"));
  if (text === undefined) return undefined;
  return (isValid && opensJson(text)) || findSyntaxError(text) === undefined ? text : undefined;
}

/** A quick test of the string that starts at `start`. False positives are possible. */
export function mayHoldJson(text: string, start: number): boolean {
  const code = text.charCodeAt(start + 1);
  return (
    code === OPEN_OBJECT || code === OPEN_ARRAY || code === BACKSLASH || code === 0xfeff || isSpace(code)
  );
}

/** The JSON that a string holds, given the string's source; undefined if it holds something else. */
export function innerJson(source: string, isBase64: boolean): string | undefined {
  const held = JSON.parse(source) as string;
  if (isBase64) return unlessRefused(() => jsonText(fromBase64(held, "It")));
  return opensJson(held) ? jsonText(held) : undefined;
}

/** The source of a string that holds `json`. */
export function outerJson(json: string, isBase64: boolean): string {
  return JSON.stringify(isBase64 ? Buffer.from(json).toString("base64") : json);
}

/** The envelope that a worker would have opened, judged from the few top-level fields that say so. */
export function envelopeIn(text: string, record: SourceRecord, type: string | null): Envelope | undefined {
  const open = skipSpace(text, 0);
  if (record.type !== undefined || text[open] !== "{") return undefined;
  const value: Record<string, unknown> = {};
  eachEntry(text, open, (name, start) => {
    const end = valueEnd(text, start);
    if (ENVELOPE_FIELD.test(String(name))) {
      value[name] = end - start <= 4096 ? JSON.parse(text.slice(start, end)) : text[start] === '"' ? "…" : {};
    }
    return end;
  });
  return envelopeOf(record, { text, value }, type);
}

export function startsNumber(code: number): boolean {
  return (code >= 0x30 && code <= 0x39) || code === 0x2d;
}

/** The offset after the number that `from` is in. */
export function numberEnd(text: string, from: number): number {
  for (let at = from; ; at++) {
    const code = text.charCodeAt(at);
    if (!startsNumber(code) && code !== 0x2e && code !== 0x2b && (code | 0x20) !== 0x65) return at;
  }
}

/**
 * Builds a text with ranges replaced, in order. It joins as it goes, so that a million edits do not fill the
 * heap.
 */
export class TextBuilder {
  readonly #text: string;
  readonly #chunks: string[] = [];
  #parts: string[] = [];
  #copied = 0;

  constructor(text: string) {
    this.#text = text;
  }

  replace(start: number, end: number, replacement: string): void {
    if (this.#parts.push(this.#text.slice(this.#copied, start), replacement) >= 4096) {
      this.#chunks.push(this.#parts.join(""));
      this.#parts = [];
    }
    this.#copied = end;
  }

  toString(): string {
    if (this.#copied === 0) return this.#text;
    return [...this.#chunks, ...this.#parts, this.#text.slice(this.#copied)].join("");
  }
}

function unlessRefused<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (thrown) {
    if (thrown instanceof Refusal) return undefined;
    throw thrown;
  }
}
