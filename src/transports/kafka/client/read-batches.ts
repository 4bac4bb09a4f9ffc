import { ConfigError } from "../../../base/config-error.js";
import { errorMessage } from "../../../base/describe-error.js";
import { type Bytes, NO_HEADERS, toText } from "../../../records/record.js";
import { decompress } from "./compression.js";
import { crc32c } from "./crc32c.js";
import { UnreadableBatchError } from "./errors.js";
import type { Fetched, Position } from "./fetch.js";
import { BATCH_HEADER, type WireRecord } from "./write-batch.js";

// kafkajs's decoder takes a whole response at once, loses the order of headers, mistakes one named
// "constructor" for a repeat, and overflows the stack on a large batch.

export interface StoredRecord extends WireRecord {
  readonly offset: number;
  readonly timestamp: number;
  /** About the bytes that it takes, uncompressed. */
  readonly size: number;
}

export interface StoredBatch {
  /** Decoded as they are asked for. They share no memory with the response. */
  readonly records: Iterable<StoredRecord>;
  /** The offset to fetch next. Offsets have gaps, so it cannot be derived from the records. */
  readonly next: number;
  /** The epoch of the leader that stored it. The CRC does not cover this. */
  readonly leaderEpoch: number;
}

const CODEC = 0x07;
const APPEND_TIME = 0x08;
const TRANSACTIONAL = 0x10;
const CONTROL = 0x20;

/** The offset and the length, which the length does not count. */
const LOG_OVERHEAD = 12;
/** More than a record of the default size limit can hold. */
const MAX_HEADERS = 2 ** 19;
/** About what a header takes in memory. The first few are part of every record's overhead. */
const HEADER_OVERHEAD = 100;
const USUAL_HEADERS = 16;
const MALFORMED = "Its records do not fit its header.";

/**
 * The whole batches of a response, each checked against its CRC. Markers and aborted transactions are
 * batches with no records. `wantsBody` spares the work on bodies that nobody will read: they come as empty
 * text. Throws an UnreadableBatchError on reaching bytes that are not a batch.
 */
export async function* readBatches(
  fetched: Fetched,
  wantsBody: (offset: number) => boolean = () => true,
): AsyncGenerator<StoredBatch> {
  const { bytes, from } = fetched;
  const aborts = fetched.aborted.toSorted((a, b) => b.offset - a.offset);
  const aborting = new Set<number>();
  // A damaged batch cannot be trusted for its own offset, so errors name the one that was expected.
  let expected = from.offset;
  let previousEnd = 0;
  const unreadable = (reason: string): Error =>
    new UnreadableBatchError({ ...from, offset: expected }, reason);
  for (let at = 0, end; at + LOG_OVERHEAD <= bytes.length; at = end) {
    const length = bytes.readInt32BE(at + 8);
    end = at + LOG_OVERHEAD + length;
    // The broker cuts the last batch off wherever the size limit falls.
    if (end > bytes.length) return;
    const batch = bytes.subarray(at, Math.max(at, end));
    if (batch[16] === 0 || batch[16] === 1)
      throw unreadable("It is corrupt, or in a format from before Kafka 0.11.");
    if (batch.length < BATCH_HEADER || batch[16] !== 2) throw unreadable("Its header is corrupt.");
    if (crc32c(batch.subarray(21)) !== batch.readUInt32BE(17))
      throw unreadable("It is corrupt: its CRC does not match.");
    const base = int64(batch, 0);
    const next = base + batch.readInt32BE(23) + 1;
    // The CRC does not cover the base offset. Compaction leaves gaps, but none leads past the next batch or the end.
    // A batch that starts just at the end is no error: it was stored while the broker answered.
    const following = end + 8 <= bytes.length ? int64(bytes, end) : Infinity;
    const jumps = base > expected && (next > following || (next > fetched.end && base !== fetched.end));
    if (jumps || base < previousEnd || next <= base || !Number.isSafeInteger(next))
      throw unreadable("It is corrupt: its offsets are out of order.");

    const attributes = batch.readInt16BE(21);
    const producer = int64(batch, 43);
    for (let abort = aborts.at(-1); abort && abort.offset < next; abort = aborts.at(-1)) {
      aborting.add(abort.producer);
      aborts.pop();
    }
    if (attributes & CONTROL) aborting.delete(producer);
    const hidden = attributes & CONTROL || (attributes & TRANSACTIONAL && aborting.has(producer));
    let records: Iterable<StoredRecord> = [];
    if (!hidden && batch.readInt32BE(57) !== 0) {
      let content = batch.subarray(BATCH_HEADER);
      if (attributes & CODEC) {
        content = await decompress(attributes & CODEC, content).catch((error: unknown) => {
          throw error instanceof ConfigError ? error : unreadable(errorMessage(error));
        });
      }
      records = readRecords({ ...from, offset: expected }, batch, new Cursor(content), wantsBody);
    }
    yield { records, next, leaderEpoch: batch.readInt32BE(12) };
    previousEnd = next;
    expected = Math.max(expected, next);
  }
}

/** As `readBatches`, for the answer of `fetchOnce`: unless that is empty, it must lead past the offset asked for. */
export async function* readWholeBatches(
  fetched: Fetched,
  wantsBody: (offset: number) => boolean,
): AsyncGenerator<StoredBatch> {
  let next = 0;
  for await (const batch of readBatches(fetched, wantsBody)) {
    ({ next } = batch);
    yield batch;
  }
  if (fetched.bytes.length > 0 && next <= fetched.from.offset)
    throw new UnreadableBatchError(fetched.from, "Its length or its offset is corrupt.");
}

/** Those at `from` and after. */
function* readRecords(
  from: Position,
  batch: Buffer,
  cursor: Cursor,
  wantsBody: (offset: number) => boolean,
): Generator<StoredRecord> {
  const base = int64(batch, 0);
  const last = base + batch.readInt32BE(23);
  const stamped = batch.readInt16BE(21) & APPEND_TIME;
  const baseTime = int64(batch, stamped ? 35 : 27);
  let previous = base - 1;
  for (let left = batch.readInt32BE(57); left > 0; left--) {
    let size = cursor.varint();
    const end = cursor.at + size;
    cursor.at++; // Attributes.
    const timeDelta = cursor.varint();
    const offset = base + cursor.varint();
    const key = cursor.field();
    const body = cursor.field(wantsBody(offset));
    const headers = cursor.headers();
    // Written so that NaN fails it.
    if (!(cursor.at === end && end <= cursor.bytes.length && offset > previous && offset <= last))
      throw new UnreadableBatchError(from, MALFORMED);
    previous = offset;
    if (offset < from.offset) continue;
    if (headers.length > USUAL_HEADERS) size += headers.length * HEADER_OVERHEAD;
    yield { offset, timestamp: stamped ? baseTime : baseTime + timeDelta, size, key, body, headers };
  }
  if (cursor.at !== cursor.bytes.length || previous < base) throw new UnreadableBatchError(from, MALFORMED);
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

  headers(): WireRecord["headers"] {
    const count = this.varint();
    if (count < 0 || count > MAX_HEADERS) this.#giveUp();
    if (count <= 0) return NO_HEADERS;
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

function int64(bytes: Buffer, at: number): number {
  return bytes.readInt32BE(at) * 2 ** 32 + bytes.readUInt32BE(at + 4);
}
