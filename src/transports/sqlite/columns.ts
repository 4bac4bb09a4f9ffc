import { isUtf8 } from "node:buffer";
import { headersFromJson, headersToJson, type JsonHeaders } from "../../records/record-json.js";
import { type Bytes, NO_HEADERS, type QueueRecord, type ReplayInfo, toText } from "../../records/record.js";

export type RecordColumns = [
  key: Bytes | null,
  messageId: Bytes | null,
  type: Bytes | null,
  extra: string | null,
  body: Bytes | null,
];

/** The fields that most records lack, as one JSON column. */
interface Extra {
  readonly headers?: JsonHeaders | undefined;
  readonly jobName?: string | undefined;
  readonly replay?: ReplayInfo | undefined;
}

const NO_EXTRA: Extra = {};

/** The driver cuts text off at a NUL, so such text is stored as a blob. */
export function storable(bytes: Bytes | null | undefined): Bytes | null {
  return typeof bytes === "string" && bytes.includes("\0") ? Buffer.from(bytes) : (bytes ?? null);
}

/**
 * In SQLite, text never equals a blob, so a key must be stored in the same form whether it came as text or as
 * bytes.
 */
export function storableKey(key: Bytes | null): Bytes | null {
  return storable(key instanceof Uint8Array && isUtf8(key) ? toText(key) : key);
}

/** The id includes the due time, because a file that is restored from a backup reuses row ids. */
export function nativeId(fileIdentity: string, due: number, id: number): string {
  return `${fileIdentity}-${due}-${id}`;
}

/** The time `delay` ms after `now`, as a whole number that JavaScript can read back. */
export function timeAfter(now: number, delay: number): number {
  return delay > 0 ? Math.min(now + Math.ceil(delay), Number.MAX_SAFE_INTEGER) : now;
}

export function extraColumn({ headers, jobName, replay }: QueueRecord): string | null {
  if (headers.length === 0 && jobName === undefined && replay === undefined) return null;
  const extra: Extra = { headers: headers.length > 0 ? headersToJson(headers) : undefined, jobName, replay };
  return JSON.stringify(extra);
}

export function recordFromColumns(row: readonly [...RecordColumns, ...unknown[]]): QueueRecord {
  // By index, because array destructuring allocates an iterator for each message.
  const { 0: key, 1: id, 2: type, 3: extra, 4: body } = row;
  const { headers, jobName, replay } = extra === null ? NO_EXTRA : (JSON.parse(extra) as Extra);
  return {
    body,
    key,
    headers: headers ? headersFromJson(headers) : NO_HEADERS,
    id: id === null ? undefined : toText(id),
    type: type === null ? undefined : toText(type),
    jobName,
    replay,
  };
}
