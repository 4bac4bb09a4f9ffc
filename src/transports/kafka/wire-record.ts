import { isUtf8 } from "node:buffer";
import { checkFormat } from "../../base/format-version.js";
import { type Bytes, headerValue, NO_HEADERS, type QueueRecord, toText } from "../../records/record.js";
import type { StoredRecord } from "./client/read-records.js";
import type { TopicPartition } from "./client/wire.js";
import type { WireRecord } from "./client/write-batch.js";

const TYPE = "postroom-type";
const ID = "postroom-id";
const FORMAT = "postroom-format";
/** Never written: any producer's record has this version, unless its header says otherwise. */
const RECORD_FORMAT = 1;

export function isNewer({ headers }: WireRecord): boolean {
  const version = headerValue(headers, FORMAT);
  return version !== undefined && Number(version) > RECORD_FORMAT;
}

/** False if `isNewer` holds for none of the records that are encoded in `bytes`. */
export function mayHoldNewer(bytes: Buffer): boolean {
  return bytes.includes(FORMAT);
}

/** Throws if a later release has marked the record as one that this release would misread. */
export function refuseNewer({ topic, index }: TopicPartition, record: StoredRecord): void {
  if (!isNewer(record)) return;
  const subject = `The record at offset ${record.offset} of partition ${index} of the topic "${topic}"`;
  checkFormat(subject, Number(headerValue(record.headers, FORMAT)), RECORD_FORMAT);
}

/** A topic that is created again counts from 0, so the time is part of the id. */
export function nativeIdOf(
  { topic, index }: TopicPartition,
  record: Pick<StoredRecord, "offset" | "timestamp">,
): string {
  return `${topic}:${index}:${record.offset}:${record.timestamp}`;
}

/** A record as it stands in the queue's topic: the bare body, with the type and the id as headers. */
export function toWire(record: QueueRecord): WireRecord {
  const headers = [...record.headers];
  if (record.type !== undefined) headers.push([TYPE, record.type]);
  if (record.id !== undefined) headers.push([ID, record.id]);
  return { key: record.key, body: record.body, headers };
}

/** The last type and id count. One that is null or not text stays a header, so that no byte is lost. */
export function fromWire({ key, body, headers }: WireRecord): QueueRecord {
  let type: string | undefined;
  let id: string | undefined;
  let others: (readonly [string, Bytes | null])[] | undefined;
  for (const header of headers) {
    const name = header[0];
    const value = header[1];
    if (name === TYPE && isText(value)) type = toText(value);
    else if (name === ID && isText(value)) id = toText(value);
    else (others ??= []).push(header);
  }
  return { body, key, headers: others ?? NO_HEADERS, id, type };
}

function isText(value: Bytes | null): value is Bytes {
  return typeof value === "string" || (value !== null && isUtf8(value));
}
