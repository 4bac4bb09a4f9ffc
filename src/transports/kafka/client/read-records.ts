import { type Bytes, NO_HEADERS, toText } from "../../../records/record.js";
import { UnreadableBatchError } from "./errors.js";
import type { Position } from "./fetch.js";
import type { WireRecord } from "./write-batch.js";

export interface StoredRecord extends WireRecord {
  readonly offset: number;
  readonly timestamp: number;
  /** About the bytes that it takes, uncompressed. */
  readonly size: number;
}

const APPEND_TIME = 0x08;
/** More than a record of the default size limit can hold. */
const MAX_HEADERS = 2 ** 19;
/** About what a header takes in memory. The first few are part of every record's overhead. */
const HEADER_OVERHEAD = 100;
const USUAL_HEADERS = 16;
const MALFORMED = "Its records do not fit its header.";

/** A record that is known to be well formed. Until it is decoded, it keeps its whole batch in memory. */
export class EncodedRecord {
  readonly offset: number;
  readonly timestamp: number;
  readonly size: number;
  readonly #cursor: Cursor;
  readonly #at: number;

  constructor(offset: number, timestamp: number, size: number, cursor: Cursor, at: number) {
    this.offset = offset;
    this.timestamp = timestamp;
    this.size = size;
    this.#cursor = cursor;
    this.#at = at;
  }

  decode(): WireRecord {
    const cursor = this.#cursor;
    cursor.at = this.#at;
    return { key: cursor.field(), body: cursor.field(), headers: cursor.headers() };
  }
}

/** The records of one batch, at `from` and after. Iterating throws an UnreadableBatchError if they are malformed. */
export class BatchRecords implements Iterable<StoredRecord> {
  /** The bytes of all the records, uncompressed. */
  readonly content: Buffer;
  readonly #from: Position;
  readonly #batch: Buffer;
  readonly #wantsBody: (offset: number) => boolean;

  constructor(from: Position, batch: Buffer, content: Buffer, wantsBody: (offset: number) => boolean) {
    this.content = content;
    this.#from = from;
    this.#batch = batch;
    this.#wantsBody = wantsBody;
  }

  [Symbol.iterator](): Iterator<StoredRecord> {
    const cursor = new Cursor(this.content);
    return this.#each(cursor, (offset, timestamp, size) => {
      const key = cursor.field();
      const body = cursor.field(this.#wantsBody(offset));
      const headers = cursor.headers();
      return { offset, timestamp, size: size + overheadOf(headers.length), key, body, headers };
    });
  }

  /** The same records, to be decoded later from a copy of `content`. */
  encoded(): Iterable<EncodedRecord> {
    const cursor = new Cursor(this.content);
    const copy = new Cursor(Buffer.from(this.content));
    return this.#each(cursor, (offset, timestamp, size) => {
      const { at } = cursor;
      return new EncodedRecord(offset, timestamp, size + overheadOf(cursor.skipFields()), copy, at);
    });
  }

  /** `read` must move the cursor past the record's key, body and headers. */
  *#each<T>(cursor: Cursor, read: (offset: number, timestamp: number, size: number) => T): Generator<T> {
    const [batch, from] = [this.#batch, this.#from];
    const base = int64(batch, 0);
    const last = base + batch.readInt32BE(23);
    const stamped = batch.readInt16BE(21) & APPEND_TIME;
    const baseTime = int64(batch, stamped ? 35 : 27);
    let previous = base - 1;
    for (let left = batch.readInt32BE(57); left > 0; left--) {
      const size = cursor.varint();
      const end = cursor.at + size;
      cursor.at++; // Attributes.
      const timeDelta = cursor.varint();
      const offset = base + cursor.varint();
      const record = read(offset, stamped ? baseTime : baseTime + timeDelta, size);
      // Written so that NaN fails it.
      if (!(cursor.at === end && end <= cursor.bytes.length && offset > previous && offset <= last))
        throw new UnreadableBatchError(from, MALFORMED);
      previous = offset;
      if (offset >= from.offset) yield record;
    }
    if (cursor.at !== cursor.bytes.length || previous < base) throw new UnreadableBatchError(from, MALFORMED);
  }
}

function overheadOf(headers: number): number {
  return headers > USUAL_HEADERS ? headers * HEADER_OVERHEAD : 0;
}

/** Never throws. On bytes that make no sense it moves past the end, where the caller notices. */
class Cursor {
  readonly bytes: Buffer;
  at = 0;
  #headers: WireRecord["headers"] = NO_HEADERS;

  constructor(bytes: Buffer) {
    this.bytes = bytes;
  }

  varint(): number {
    let byte = this.bytes[this.at++] ?? 0;
    const negative = byte & 1;
    let value = (byte & 0x7f) >>> 1;
    for (let scale = 64; byte > 0x7f; scale *= 128) {
      if (scale > 2 ** 62) return this.#giveUp();
      byte = this.bytes[this.at++] ?? 0;
      value += (byte & 0x7f) * scale;
    }
    return negative ? -value - 1 : value;
  }

  /** Text or a copy, never a view: one record that waits for a retry would pin the whole response. */
  field(wanted = true): Bytes | null {
    const length = this.varint();
    if (length < 0) return null;
    const start = this.at;
    this.at += length;
    if (!wanted || this.at > this.bytes.length) return "";
    const text = this.bytes.toString("utf8", start, this.at);
    if (!text.includes("\uFFFD")) return text;
    const copy = Buffer.allocUnsafeSlow(length);
    this.bytes.copy(copy, 0, start, this.at);
    return copy;
  }

  /** Moves past a record's key, body and headers, and returns the number of headers. */
  skipFields(): number {
    this.#skipField();
    this.#skipField();
    const count = this.#headerCount();
    let left = count;
    for (; left > 0 && this.at < this.bytes.length; left--) {
      this.#skipField();
      this.#skipField();
    }
    return left > 0 ? this.#giveUp() : count;
  }

  headers(): WireRecord["headers"] {
    const count = this.#headerCount();
    if (count === 0) return NO_HEADERS;
    const headers: (readonly [string, Bytes | null])[] = [];
    while (headers.length < count && this.at < this.bytes.length) {
      const before = this.#headers[headers.length];
      const name = toText(this.#likely(before?.[0]) ?? "");
      const value = this.#likely(before?.[1]);
      headers.push(before?.[0] === name && before[1] === value ? before : [name, value]);
    }
    if (headers.length < count) this.#giveUp();
    return (this.#headers = headers);
  }

  #headerCount(): number {
    const count = this.varint();
    return count < 0 || count > MAX_HEADERS ? this.#giveUp() : count;
  }

  #skipField(): void {
    const length = this.varint();
    if (length > 0) this.at += length;
  }

  #giveUp(): number {
    this.at = this.bytes.length + 1;
    return 0;
  }

  /**
   * Reads a field that often equals that of the previous record, as headers do. Comparing costs less than
   * decoding.
   */
  #likely(guess: Bytes | null | undefined): Bytes | null {
    const from = this.at;
    if (typeof guess === "string" && this.varint() === guess.length && this.#spells(guess)) {
      this.at += guess.length;
      return guess;
    }
    this.at = from;
    return this.field();
  }

  /** Only ASCII, where a character is its byte. From the end, where ids differ. */
  #spells(text: string): boolean {
    for (let at = text.length - 1; at >= 0; at--) {
      const code = text.charCodeAt(at);
      if (code > 0x7f || code !== this.bytes[this.at + at]) return false;
    }
    return true;
  }
}

export function int64(bytes: Buffer, at: number): number {
  return bytes.readInt32BE(at) * 2 ** 32 + bytes.readUInt32BE(at + 4);
}
