import { errorMessage } from "../../../base/describe-error.js";
import { type Bytes, NO_HEADERS, toText } from "../../../records/record.js";
import { decompress } from "./decompress.js";
import type { Fetched } from "./fetch.js";
import { BATCH_HEADER, type WireRecord } from "./write-batch.js";

// kafkajs's decoder takes a whole response at once, loses the order of headers, mistakes one named
// "constructor" for a repeat, and overflows the stack on a large batch.

export interface StoredRecord extends WireRecord {
  readonly offset: number;
  readonly timestamp: number;
  /** The bytes that it takes, uncompressed. */
  readonly size: number;
}

export interface StoredBatch {
  /** Decoded as they are asked for. They share no memory with the response. */
  readonly records: Iterable<StoredRecord>;
  /** Where to read on. Offsets have gaps, so the records do not tell. */
  readonly next: number;
}

const CODEC = 0x07;
const APPEND_TIME = 0x08;
const TRANSACTIONAL = 0x10;
const CONTROL = 0x20;

/**
 * The batches of a response. Markers and aborted transactions are batches with no records. `wantsBody`
 * spares the work on bodies that nobody will read: they come as empty text.
 */
export async function* readBatches(
  fetched: Fetched,
  wantsBody: (offset: number) => boolean = () => true,
): AsyncGenerator<StoredBatch> {
  const { bytes } = fetched;
  const aborts = fetched.aborted.toSorted((a, b) => b.offset - a.offset);
  const aborting = new Set<number>();
  // The broker cuts the last batch off wherever the size limit falls.
  for (let at = 0, end; at + 17 <= bytes.length; at = end) {
    end = at + 12 + bytes.readInt32BE(at + 8);
    if (end > bytes.length) return;
    const batch = bytes.subarray(at, end);
    if (batch[16] !== 2) throw unreadable(fetched, batch, "It is in a format from before Kafka 0.11.");
    const attributes = batch.readInt16BE(21);
    const next = int64(batch, 0) + batch.readInt32BE(23) + 1;
    const producer = int64(batch, 43);
    for (let abort = aborts.at(-1); abort && abort.offset < next; abort = aborts.at(-1)) {
      aborting.add(abort.producer);
      aborts.pop();
    }
    if (attributes & CONTROL) aborting.delete(producer);
    const hidden = attributes & CONTROL || (attributes & TRANSACTIONAL && aborting.has(producer));
    if (hidden || batch.readInt32BE(57) === 0) {
      yield { records: [], next };
      continue;
    }
    let content = batch.subarray(BATCH_HEADER);
    if (attributes & CODEC) {
      content = await decompress(attributes & CODEC, content).catch((error: unknown) => {
        throw unreadable(fetched, batch, errorMessage(error));
      });
    }
    yield { records: readRecords(fetched, batch, new Cursor(content), wantsBody), next };
  }
}

function* readRecords(
  fetched: Fetched,
  batch: Buffer,
  cursor: Cursor,
  wantsBody: (offset: number) => boolean,
): Generator<StoredRecord> {
  const base = int64(batch, 0);
  const stamped = batch.readInt16BE(21) & APPEND_TIME;
  const baseTime = int64(batch, stamped ? 35 : 27);
  for (let left = batch.readInt32BE(57); left > 0; left--) {
    const size = cursor.varint();
    const end = cursor.at + size;
    cursor.at++; // Attributes.
    const timeDelta = cursor.varint();
    const offset = base + cursor.varint();
    const key = cursor.field();
    const body = cursor.field(wantsBody(offset));
    const headers = cursor.headers();
    if (cursor.at !== end || end > cursor.bytes.length) throw unreadable(fetched, batch, "It is corrupt.");
    if (offset < fetched.from.offset) continue;
    yield { offset, timestamp: stamped ? baseTime : baseTime + timeDelta, size, key, body, headers };
  }
}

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
    if (!wanted) return "";
    const text = this.bytes.toString("utf8", start, this.at);
    if (!text.includes("\uFFFD")) return text;
    const copy = Buffer.allocUnsafeSlow(length);
    this.bytes.copy(copy, 0, start, this.at);
    return copy;
  }

  headers(): WireRecord["headers"] {
    const count = this.varint();
    if (count === 0) return NO_HEADERS;
    const headers: [string, Bytes | null][] = [];
    while (headers.length < count && this.at < this.bytes.length) {
      const before = this.#headers[headers.length];
      headers.push([toText(this.#likely(before?.[0]) ?? ""), this.#likely(before?.[1])]);
    }
    return (this.#headers = headers);
  }

  /** A field that is often that of the record before, as a header is. Comparing costs less than decoding. */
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

function unreadable({ from }: Fetched, batch: Buffer, why: string): Error {
  return new Error(
    `The batch at offset ${int64(batch, 0)} of partition ${from.index} of the topic "${from.topic}" ` +
      `cannot be read, and nothing was skipped. To go on without it, move the group's offset past it. ${why}`,
  );
}
