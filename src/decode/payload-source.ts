// Finds the payload's text without the message types, because dead letters can be read with no handlers folder.
import type { Bytes, QueueRecord } from "../records/record.js";
import { parseBody } from "./body.js";
import {
  type Envelope,
  findEnvelope,
  findTypeHeaders,
  foldTypeName,
  fromBase64,
  opensJson,
} from "./envelopes.js";
import type { Parsed } from "./exact.js";
import { MAX_SOURCE_DEPTH, membersOf } from "./json-source.js";
import type { Container } from "./json.js";
import { Refusal } from "./refusal.js";

export type SourceRecord = Pick<QueueRecord, "body" | "headers" | "type" | "jobName">;

/** A payload as its producer wrote it. */
export interface PayloadSource {
  /** Valid JSON, with its numbers as written. */
  readonly text: string;
  /** What `text` holds, with big integers as bigint. */
  readonly value: unknown;
  /** The whole body as JSON text, with no byte-order mark or Schema Registry prefix. */
  readonly bodyText: string;
  /** Undefined if the body is the bare payload. */
  readonly envelope: Envelope | undefined;
}

/**
 * Undefined if there is no JSON to find: a tombstone, a codec's bytes, a malformed body. `typeName` is the
 * type that the record was read as. A body that only the `envelope` option can open counts as bare.
 */
export function findPayloadSource(record: SourceRecord, typeName?: string | null): PayloadSource | undefined {
  const body = readJson(record.body);
  if (body === undefined) return undefined;
  const envelope = envelopeOf(record, body, typeName);
  const payload = envelope === undefined ? body : openEnvelope(envelope, body);
  return payload && { ...payload, bodyText: body.text, envelope };
}

/** The JSON in `bytes`, however it is encoded, or undefined. */
export function readJson(bytes: Bytes | null): Parsed | undefined {
  return bytes === null ? undefined : unlessRefused(() => parseBody(bytes, MAX_SOURCE_DEPTH));
}

/** The JSON that `text` encodes in base64, or undefined. */
export function readBase64Json(text: string): Parsed | undefined {
  return unlessRefused(() => parseBody(fromBase64(text, "It"), MAX_SOURCE_DEPTH));
}

/** The envelope that a worker would have opened. */
export function envelopeOf(
  record: SourceRecord,
  body: Parsed,
  typeName?: string | null,
): Envelope | undefined {
  if (record.type !== undefined) return undefined;
  const isType = (name: string): boolean =>
    typeof typeName === "string" && foldTypeName(name) === foldTypeName(typeName);
  const headers = findTypeHeaders(record.headers);
  if (headers && (headers.yieldsTo !== "body" || headers.names.some(isType))) return undefined;
  const envelope = findEnvelope(body.value);
  if (headers) return envelope?.names.some(isType) ? envelope : undefined;
  if (record.jobName === undefined) return envelope;
  return isType(record.jobName) || envelope?.field === "" ? undefined : envelope;
}

/** The payload in a body, or undefined if it is not JSON. */
export function openEnvelope({ payload, field }: Envelope, body: Parsed): Parsed | undefined {
  if (payload === "flat") return body;
  if (payload === "absent") return { text: "null", value: null };
  const value = (body.value as Container)[field];
  if (payload === "base64") return readBase64Json(value as string);
  if (typeof value === "string" && opensJson(value)) return readJson(value);
  const member = membersOf(body.text)?.findLast(({ name }) => name === field);
  return member && { text: body.text.slice(member.start, member.end), value };
}

function unlessRefused(read: () => Parsed): Parsed | undefined {
  try {
    return read();
  } catch (thrown) {
    if (thrown instanceof Refusal) return undefined;
    throw thrown;
  }
}
