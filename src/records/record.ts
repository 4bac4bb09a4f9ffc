import { isAscii, isUtf8, transcode } from "node:buffer";

/** Bytes. A string stands for its UTF-8 form, so that a queue that holds text needs no copy. */
export type Bytes = string | Uint8Array;

/** Headers as in Kafka: they are ordered, a name may repeat, and a value may be null. */
export type HeaderList = readonly (readonly [name: string, value: Bytes | null])[];

/** Bytes, key and headers, as a queue holds them. A transport gives back every field as it got it. */
export interface QueueRecord {
  /** Null is a tombstone, which differs from zero bytes and from the text `null`. */
  readonly body: Bytes | null;
  /** A record with a null key is not ordered. A string and its UTF-8 bytes are the same key. */
  readonly key: Bytes | null;
  readonly headers: HeaderList;
  /** The message id, if the sender gave one. It does not deduplicate, so two records may share it. */
  readonly id?: string | undefined;
  /** The type named outside the body. It is final, whatever the body holds. */
  readonly type?: string | undefined;
  /**
   * The name of a plain BullMQ job. It is the type if such a type is registered. Otherwise the body may name one.
   */
  readonly jobName?: string | undefined;
  readonly replay?: ReplayInfo | undefined;
}

/** The state that a replayed record keeps from its dead letter. Plain JSON. */
export interface ReplayInfo {
  readonly replays: number;
  readonly completed: readonly string[];
  /** The dead letter's `origin` and `restartOf`, from which the inbox makes its marks. */
  readonly origin?: string;
  readonly restartOf?: string;
  /** The dead letter's masked paths, which must outlive a deployment that no longer knows the type. */
  readonly redact?: readonly string[];
  /** The body before the first edit: one of these two, or neither if it was never edited. */
  readonly originalBody?: string | null;
  readonly originalBodyBase64?: string;
  /** The edited body has passed its validators before. */
  readonly validated?: true | undefined;
}

/** A symbol, so that no transport stores the field. */
export const REDACT_PATHS = Symbol("redact paths");

export interface OutgoingRecord extends QueueRecord {
  /** The paths that its type masks, for its span and for the dead letter of a relay that has no handlers. */
  readonly [REDACT_PATHS]?: readonly string[];
  /** Milliseconds before it is due. A delayed record is not ordered with the others of its key. */
  readonly delay?: number | undefined;
  /**
   * Milliseconds for which its `id`, `type` and queue are remembered, by the store's clock. A later record
   * with `unique` and the same three is dropped meanwhile, also within one call. The id is remembered if and
   * only if the record is stored.
   */
  readonly unique?: number | undefined;
}

export const NO_HEADERS: HeaderList = Object.freeze([]);

/** Shares the memory of a Uint8Array. Only a string is copied. */
export function toBuffer(bytes: Bytes): Buffer {
  if (typeof bytes === "string") return Buffer.from(bytes);
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** From this length on, Node keeps a string outside the heap if it was decoded from Latin-1 or UTF-16. */
export const LONG_TEXT = 2 ** 20;

/** For display: bytes that are not UTF-8 become U+FFFD. */
export function toText(bytes: Bytes): string {
  if (typeof bytes === "string") return bytes;
  const buffer = toBuffer(bytes);
  if (buffer.length < LONG_TEXT) return buffer.toString();
  if (isAscii(buffer)) return buffer.toString("latin1");
  return isUtf8(buffer) ? transcode(buffer, "utf8", "utf16le").toString("utf16le") : buffer.toString();
}

export function byteLength(bytes: Bytes | null): number {
  return bytes === null ? 0 : Buffer.byteLength(bytes);
}

/** The last value of a header, as text. */
export function headerValue(headers: HeaderList, name: string): string | undefined {
  for (let at = headers.length - 1; at >= 0; at--) {
    const header = headers[at];
    if (header?.[0] === name) return header[1] === null ? undefined : toText(header[1]);
  }
  return undefined;
}

/** Each header's last value as text, with null as "". `__proto__` is a name like any other. */
export function headersAsText(headers: HeaderList): Record<string, string> {
  return Object.fromEntries(headers.map(([name, value]) => [name, value === null ? "" : toText(value)]));
}
