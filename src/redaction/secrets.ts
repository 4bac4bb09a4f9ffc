// Collects the secret values of one message, and finds them in text.
import { isUtf8 } from "node:buffer";
import { isDate } from "node:util/types";
import { BACKSLASH, COLON, isSpace, QUOTE, skipSpace, stringEnd } from "../decode/json-scan.js";
import { type Bytes, toBuffer } from "../records/record.js";
import { innerJson, MAX_LAYERS, mayHoldJson, numberEnd, startsNumber, TextBuilder } from "./json-text.js";
import {
  EVERY_KIND,
  FIELD_NAME,
  KEY,
  MASK,
  type Range,
  type Search,
  type SecretFilter,
  SecretIndex,
  VALUE,
} from "./secret-index.js";

export const EVERYTHING: Search = { shortest: 1, kinds: EVERY_KIND };

/** A shorter value is too likely to be an ordinary word or number that only happens to be the same. */
export const MIN_COPY_LENGTH = 4;

const LIKE_A_FIELD = /^[A-Z]?[a-z]+(?:[A-Z_][a-z]+)*\d?$/;
const LONGEST_FIELD = 20;

/** A date as `toISOString`, `toString` and `toUTCString` write it, or as milliseconds. */
const DATES =
  /\d{4}-\d\d-\d\dT[\d:.]{8,18}Z|[A-Z][a-z]{2} [A-Z][a-z]{2} \d\d \d{4} [\d:]{8} GMT[+-]\d{4}|[A-Z][a-z]{2}, \d\d [A-Z][a-z]{2} \d{4} [\d:]{8} GMT|(?<![\d.])-?\d{11,13}(?!\d)/g;

export class Secrets {
  /** Some secret is true or false. Both words are then masked, since masking one would give it away. */
  hasBoolean = false;
  readonly #index = new SecretIndex();
  #lastText: string | undefined;
  #lastSource = 0;
  readonly #dates: (string | Date)[] = [];
  #seconds: Set<number> | undefined;
  #opaque: BodyWords[] = [];
  readonly #filter: SecretFilter | undefined;

  /** With a `filter`, only the texts that it covers may be searched. */
  constructor(filter?: SecretFilter) {
    this.#filter = filter;
  }

  get isEmpty(): boolean {
    return this.#index.isEmpty && this.#opaque.length === 0;
  }

  /** Everything in a stretch of JSON source: its keys, and its values in every form. */
  addRedacted(text: string, start: number, end: number, layer = 0): void {
    for (let at = start; at < end;) {
      const code = text.charCodeAt(at);
      if (code === QUOTE) {
        const after = stringEnd(text, at);
        if (text.charCodeAt(skipSpace(text, after)) === COLON) this.#addKey(text, at + 1, after - 1);
        else this.#addRedactedString(text, at, after, layer);
        at = after;
      } else if (startsNumber(code)) at = this.#addNumber(text, at, 1);
      else {
        // Outside strings, only "true" and "false" have these letters.
        if (code === 0x74 || code === 0x66) this.#addBoolean();
        at++;
      }
    }
  }

  /** Adds the distinctive strings and numbers of a JSON text, other than `except`. */
  addValues(text: string, except: string | undefined, layer = 0): void {
    let isBase64 = false;
    for (let at = 0; at < text.length;) {
      const code = text.charCodeAt(at);
      if (code === QUOTE) {
        const after = stringEnd(text, at);
        const length = after - at - 2;
        const isKey = text.charCodeAt(skipSpace(text, after)) === COLON;
        if (
          !isKey &&
          length >= MIN_COPY_LENGTH &&
          !(length === except?.length && text.startsWith(except, at + 1))
        ) {
          this.#addText(text, at + 1, after - 1, VALUE);
          const opens = layer < MAX_LAYERS && (isBase64 || mayHoldJson(text, at));
          const inner = opens ? innerJson(text.slice(at, after), isBase64) : undefined;
          if (inner !== undefined) this.addValues(inner, except, layer + 1);
        }
        isBase64 = isKey && length === 11 && text.startsWith("data_base64", at + 1);
        at = after;
      } else if (startsNumber(code)) at = this.#addNumber(text, at, MIN_COPY_LENGTH);
      else at++;
    }
  }

  /** A value that is no container, as user code has it. */
  addScalar(value: unknown): void {
    if (typeof value === "string" || typeof value === "number" || typeof value === "bigint") {
      const text = String(value);
      this.#addText(text, 0, text.length, VALUE);
      if (!text.includes("\n")) return;
      for (const { 0: line, index } of text.matchAll(/.{4,}/g))
        this.#addText(text, index, index + line.length, VALUE);
    } else if (typeof value === "boolean") this.#addBoolean();
    else if (isDate(value)) {
      this.#dates.push(value);
      if (!Number.isNaN(value.getTime())) this.addScalar(value.toISOString());
    } else if (value instanceof Uint8Array) {
      const bytes = toBuffer(value);
      this.addScalar(bytes.toString("base64"));
      this.addScalar(bytes.toString("hex"));
      if (isUtf8(bytes)) this.addScalar(bytes.toString());
    }
  }

  addKey(key: string): void {
    this.#addKey(key, 0, key.length);
  }

  /** For a body in which nothing says which bytes are secret: every word that it holds. */
  addOpaque(body: Bytes): void {
    this.#opaque.push(new BodyWords(body));
  }

  /** Adds to `found` the stretches of `text` that are known secrets. */
  find(text: string, search: Search, found: Range[]): Range[] {
    this.#index.find(text, search, found);
    if (this.#dates.length === 0 || text.length < 11) return found;
    for (const { 0: date, index } of text.matchAll(DATES)) {
      if (this.hasTime(Number(date) || Date.parse(date))) found.push([index, index + date.length]);
    }
    return found;
  }

  /** Adds to `found` the words of `text` that an opaque body holds. */
  guess(text: string, found: Range[]): Range[] {
    for (const words of this.#opaque) words.find(text, found);
    return found;
  }

  /** Whether a secret names this second, in whatever time zone it was written. */
  hasTime(ms: number): boolean {
    this.#seconds ??= new Set(this.#dates.map((date) => Math.floor(new Date(date).getTime() / 1000)));
    return !Number.isNaN(ms) && this.#seconds.has(Math.floor(ms / 1000));
  }

  #addRedactedString(text: string, start: number, end: number, layer: number): void {
    this.#addText(text, start + 1, end - 1, VALUE);
    if (end - start < MIN_COPY_LENGTH + 4) return;
    const source = text.slice(start, end);
    if (source[5] === "-" && source.length < 40 && /^"\d{4}-\d\d-\d\d/.test(source)) {
      this.#dates.push(source.slice(1, -1));
    }
    // A stack trace and `util.inspect` put other text between the lines of a value.
    for (let from = 1, to = source.indexOf("\\n"); to >= 0 && from < source.length; from = to + 2) {
      to = source.indexOf("\\n", from);
      if (to < 0) to = source.length - 1;
      if (to - from >= MIN_COPY_LENGTH) this.#addText(text, start + from, start + to, VALUE);
    }
    const inner = layer < MAX_LAYERS && mayHoldJson(text, start) ? innerJson(source, false) : undefined;
    if (inner !== undefined) this.addRedacted(inner, 0, inner.length, layer + 1);
  }

  /** Adds a number as it is written and as JavaScript prints it. Returns the offset after it. */
  #addNumber(text: string, start: number, shortest: number): number {
    let end = start + 1;
    for (let code = text.charCodeAt(end); code >= 0x30 && code <= 0x39;) code = text.charCodeAt(++end);
    const digitsEnd = end;
    end = numberEnd(text, end);
    if (end - start < shortest) return end;
    this.#add(text, start, end, VALUE);
    if (end === digitsEnd && end - start <= 15) return end;
    const source = text.slice(start, end);
    // Printing a number is slow, and only these can print in another way than they are written.
    if (end === digitsEnd || source.length > 20 || /[eE]|0$|^-?0\.0{6}/.test(source)) {
      const printed = String(Number(source));
      if (printed !== source) this.#add(printed, 0, printed.length, VALUE);
    }
    return end;
  }

  #addKey(text: string, start: number, end: number): void {
    const isName = end - start <= LONGEST_FIELD && LIKE_A_FIELD.test(text.slice(start, end));
    this.#addText(text, start, end, isName ? FIELD_NAME : KEY);
  }

  #addBoolean(): void {
    if (this.hasBoolean) return;
    this.hasBoolean = true;
    for (const word of ["true", "false"]) this.#addText(word, 0, word.length, FIELD_NAME);
  }

  #addText(text: string, from: number, to: number, kind: number): void {
    let start = from;
    let end = to;
    while (start < end && isSpace(text.charCodeAt(start))) start++;
    while (end > start && (isSpace(text.charCodeAt(end - 1)) || text.charCodeAt(end - 1) === BACKSLASH))
      end--;
    if (end > start) this.#add(text, start, end, kind);
  }

  #add(text: string, start: number, end: number, kind: number): void {
    if (this.#filter?.admits(text, start, end) === false) return;
    if (text !== this.#lastText) this.#lastSource = this.#index.source((this.#lastText = text));
    this.#index.add(this.#lastSource, start, end, kind);
  }
}

/** `text` with a mask in place of each range. Ranges that touch share one mask. */
export function maskRanges(text: string, ranges: Range[]): string {
  if (ranges.length === 0) return text;
  const result = new TextBuilder(text);
  let covered = -1;
  for (const [start, end] of ranges.sort((a, b) => a[0] - b[0])) {
    if (start > covered) result.replace(start, end, MASK);
    else if (end > covered) result.replace(covered, end, "");
    covered = Math.max(covered, end);
  }
  return result.toString();
}

const WORDS = /\[redacted\]|[\p{L}\p{N}]+(?:[@._+-][\p{L}\p{N}]+){0,64}/gu;
const ESCAPE_ENDS: Readonly<Record<string, RegExp>> = {
  "\\": /^(?:u[\da-f]{4}|x[\da-f]{2}|[bfnrtv])/i,
  "%": /^[\da-f]{2}/i,
};
const WORD_PARTS = /\p{L}{4,}|\p{N}{4,}/gu;

/**
 * The words of a body that is not JSON. Avro and Protobuf keep their strings as they are, but with no space
 * around them. So this is a Bloom filter of every three and four bytes in a row: a false positive only masks more.
 */
class BodyWords {
  readonly #body: Bytes;
  #bits: Uint8Array | undefined;

  constructor(body: Bytes) {
    this.#body = body;
  }

  find(text: string, found: Range[]): void {
    for (const { 0: word, index } of text.matchAll(WORDS)) {
      if (word.length < 3 || word === MASK) continue;
      // The end of an escape, as in "\n" or "%20", runs into the word after it.
      const escape = ESCAPE_ENDS[text.charAt(index - 1)]?.exec(word)?.[0].length ?? 0;
      if (this.#holds(word) || (escape > 0 && word.length - escape >= 3 && this.#holds(word.slice(escape))))
        found.push([index, index + word.length]);
    }
  }

  #holds(word: string): boolean {
    return this.#has(word) || word.match(WORD_PARTS)?.some((part) => this.#has(part)) === true;
  }

  #has(word: string): boolean {
    const bits = (this.#bits ??= this.#fill());
    const bytes = Buffer.from(word);
    let run = 0;
    return bytes.every((byte, at) => {
      run = (run << 8) | byte;
      if (at < Math.min(3, bytes.length - 1)) return true;
      const bit = bitOf(run, bits);
      return ((bits[bit >>> 3] ?? 0) & (1 << (bit & 7))) !== 0;
    });
  }

  #fill(): Uint8Array {
    const bytes = toBuffer(this.#body);
    const bits = new Uint8Array(2 ** Math.min(Math.ceil(Math.log2(bytes.length + 1)) + 7, 21));
    const set = (run: number): void => {
      const bit = bitOf(run, bits);
      bits[bit >>> 3] = (bits[bit >>> 3] ?? 0) | (1 << (bit & 7));
    };
    for (let at = 0, run = 0; at < bytes.length; at++) {
      // Without its zero bytes, UTF-16 can be searched too.
      if (bytes[at] === 0) continue;
      run = (run << 8) | (bytes[at] ?? 0);
      set(run);
      set(run & 0xffffff);
    }
    return bits;
  }
}

function bitOf(run: number, bits: Uint8Array): number {
  return Math.imul(run, 0x9e3779b1) >>> (Math.clz32(bits.length) - 2);
}
