import type { BatchLimits } from "../../../base/batches.js";
import type { Bytes, HeaderList } from "../../../records/record.js";
import type { Compressor } from "./compression.js";
import { crc32c } from "./crc32c.js";

// Record batches, format 2: https://kafka.apache.org/documentation/#recordbatch. kafkajs holds headers
// in an object, so it can write neither a null value nor their order.

export interface WireRecord {
  readonly key: Bytes | null;
  readonly body: Bytes | null;
  readonly headers: HeaderList;
}

/** Who writes a batch, so that the broker can drop a repeat of it. */
export interface ProducerState {
  readonly id: bigint;
  readonly epoch: number;
  readonly sequence: number;
}

export const BATCH_HEADER = 61;

/** The bytes of a record at `index` in its batch, after its own length. */
function contentSize(record: WireRecord, index: number): number {
  let size = 2 + varintSize(index) + fieldSize(record.key) + fieldSize(record.body);
  for (const [name, value] of record.headers) size += fieldSize(name) + fieldSize(value);
  return size + varintSize(record.headers.length);
}

/** What the broker holds against `max.message.bytes` if the record travels alone. */
export function sizeAlone(record: WireRecord): number {
  const size = contentSize(record, 0);
  return BATCH_HEADER + varintSize(size) + size;
}

export interface Batch {
  readonly count: number;
  /** Its size before compression. */
  readonly plainSize: number;
  /** Unsigned: see `signBatch`. */
  readonly bytes: Buffer;
}

/** Encodes the records from `start` on: as many as are within `limits` before compression, and at least one. */
export function writeBatch(
  records: readonly WireRecord[],
  start: number,
  limits: BatchLimits,
  compressor?: Compressor,
): Batch {
  const taken: [WireRecord, number][] = [];
  let total = BATCH_HEADER;
  for (let record = records[start]; record; record = records[start + taken.length]) {
    const size = contentSize(record, taken.length);
    if (taken.length > 0 && (taken.length >= limits.count || total + varintSize(size) + size > limits.bytes))
      break;
    total += varintSize(size) + size;
    taken.push([record, size]);
  }
  const bytes = Buffer.allocUnsafe(total).fill(0, 0, BATCH_HEADER);
  const now = BigInt(Date.now());
  bytes.writeInt32BE(total - 12, 8);
  bytes.writeInt32BE(-1, 12); // Leader epoch.
  bytes.writeInt8(2, 16); // Format.
  bytes.writeInt32BE(taken.length - 1, 23); // Last offset delta.
  bytes.writeBigInt64BE(now, 27);
  bytes.writeBigInt64BE(now, 35);
  bytes.writeInt32BE(taken.length, 57);
  let at = BATCH_HEADER;
  taken.forEach(([record, size], index) => {
    at = writeVarint(bytes, at, size);
    at = bytes.writeUInt16BE(0, at); // Attributes and timestamp delta.
    at = writeVarint(bytes, at, index);
    at = writeField(bytes, writeField(bytes, at, record.key), record.body);
    at = writeVarint(bytes, at, record.headers.length);
    for (const [name, value] of record.headers) at = writeField(bytes, writeField(bytes, at, name), value);
  });
  return {
    count: taken.length,
    plainSize: total,
    bytes: compressor ? compressBatch(bytes, compressor) : bytes,
  };
}

/** A batch that would grow stays as it is, so that it stays within the limit that it was filled to. */
function compressBatch(plain: Buffer, compressor: Compressor): Buffer {
  const content = compressor.compress(plain.subarray(BATCH_HEADER));
  if (BATCH_HEADER + content.length >= plain.length) return plain;
  const bytes = Buffer.concat([plain.subarray(0, BATCH_HEADER), content]);
  bytes.writeInt32BE(bytes.length - 12, 8);
  bytes.writeInt16BE(compressor.codec, 21);
  return bytes;
}

/** Adds the producer's identity and sequence number, and then the checksum, which covers them. */
export function signBatch({ bytes }: Batch, producer: ProducerState): Buffer {
  bytes.writeBigInt64BE(producer.id, 43);
  bytes.writeInt16BE(producer.epoch, 51);
  bytes.writeInt32BE(producer.sequence, 53);
  bytes.writeUInt32BE(crc32c(bytes.subarray(21)), 17);
  return bytes;
}

function varintSize(value: number): number {
  let size = 1;
  for (let rest = value >>> 6; rest > 0; rest >>>= 7) size++;
  return size;
}

function fieldSize(field: Bytes | null): number {
  if (field === null) return 1;
  const length = Buffer.byteLength(field);
  return varintSize(length) + length;
}

function writeVarint(bytes: Buffer, start: number, value: number): number {
  let at = start;
  let rest = ((value << 1) ^ (value >> 31)) >>> 0;
  for (; rest > 0x7f; rest >>>= 7) bytes[at++] = (rest & 0x7f) | 0x80;
  bytes[at] = rest;
  return at + 1;
}

function writeField(bytes: Buffer, start: number, field: Bytes | null): number {
  if (field === null) return writeVarint(bytes, start, -1);
  const length = Buffer.byteLength(field);
  const at = writeVarint(bytes, start, length);
  if (typeof field === "string") bytes.write(field, at, length);
  else bytes.set(field, at);
  return at + length;
}
