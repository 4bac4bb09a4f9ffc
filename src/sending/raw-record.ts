import { throwIfInvalid } from "../base/config-error.js";
import { aName, required } from "../base/option-checks.js";
import { isObject } from "../decode/json.js";
import { timingOf, withTiming } from "./outgoing.js";
import { NO_HEADERS, type OutgoingRecord } from "../records/record.js";

type HeaderValue = string | Uint8Array | null;

/** What `sendRaw` takes. It is stored untouched, and only a worker looks at it. */
export interface RawMessage {
  /** Text goes as UTF-8. Null is a tombstone. */
  readonly body: string | Uint8Array | null;
  /** Default: none, so the body or a header must name the type. */
  readonly type?: string | undefined;
  /** Default: none, and so no order. */
  readonly key?: string | Uint8Array | null | undefined;
  /** An array repeats the header. Default: none. */
  readonly headers?: Readonly<Record<string, HeaderValue | readonly HeaderValue[]>> | undefined;
  /** Default: the id in the envelope or a header, else one that the transport gives. */
  readonly id?: string | undefined;
  /** Milliseconds before it is due. Default: 0. */
  readonly delay?: number | undefined;
  /** When it is due, in place of `delay`. */
  readonly at?: Date | undefined;
  /** Milliseconds for which a later message with `unique` and the same `id` and `type` is dropped. Default: none. */
  readonly unique?: number | undefined;
}

const isBytes = (value: unknown): boolean =>
  value === null || typeof value === "string" || value instanceof Uint8Array;

// These do not quote the value, which may be a payload.
const bytes = (value: unknown, path: string): string[] =>
  value === undefined || isBytes(value) ? [] : [`${path} must be text, bytes or null, not ${typeof value}.`];
const headers = (value: unknown, path: string): string[] =>
  value === undefined ||
  (typeof value === "object" &&
    value !== null &&
    !Array.isArray(value) &&
    Object.values(value).flat().every(isBytes))
    ? []
    : [`${path} must be an object whose values are text, bytes, null or arrays of those.`];

const checkRaw = withTiming({
  body: required(bytes),
  type: aName,
  key: bytes,
  headers,
});

export function rawRecord(raw: RawMessage): OutgoingRecord {
  const problems =
    isObject(raw) && !ArrayBuffer.isView(raw) ? checkRaw(raw, "") : ["It must be an object with a body."];
  throwIfInvalid("a raw message", problems);
  return {
    body: copy(raw.body),
    key: copy(raw.key ?? null),
    headers: raw.headers
      ? Object.entries(raw.headers).flatMap(([name, values]) =>
          [values].flat().map((v) => [name, copy(v)] as const),
        )
      : NO_HEADERS,
    id: raw.id,
    type: raw.type,
    ...timingOf(raw),
  };
}

/** A generator may fill one buffer again and again while the records wait for their write. */
function copy(value: HeaderValue): HeaderValue {
  return value instanceof Uint8Array ? Buffer.from(value) : value;
}
