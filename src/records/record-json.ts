import { isUtf8 } from "node:buffer";
import { type Bytes, type HeaderList, headersAsText, toBuffer, toText } from "./record.js";

/** Bytes as JSON can hold them: text where they are UTF-8. */
export type JsonBytes = string | null | { readonly base64: string };
export type JsonHeaders = readonly (readonly [string, JsonBytes])[];

/** A record's bytes, readable where they are text and exact where they are not. */
export interface RecordJson {
  /** The key as text. */
  readonly key: string | null;
  /** The exact key, when it is not UTF-8. */
  readonly keyBase64?: string;
  /** The last value of each header, as text. */
  readonly headers: Readonly<Record<string, string>>;
  /** The exact headers, when one is repeated, null or not UTF-8. */
  readonly rawHeaders?: JsonHeaders;
  /** The original text, or null for a tombstone. Absent when the bytes are not UTF-8. */
  readonly body?: string | null;
  /** The original bytes, when they are not UTF-8. */
  readonly bodyBase64?: string;
}

interface RecordBytes {
  readonly key: Bytes | null;
  readonly headers: HeaderList;
  readonly body: Bytes | null;
}

export function bytesToJson(bytes: Bytes | null): JsonBytes {
  if (bytes === null || typeof bytes === "string") return bytes;
  return isUtf8(bytes) ? toText(bytes) : { base64: toBuffer(bytes).toString("base64") };
}

export function bytesFromJson(json: JsonBytes): Bytes | null {
  return json === null || typeof json === "string" ? json : Buffer.from(json.base64, "base64");
}

export function headersToJson(headers: HeaderList): JsonHeaders {
  return headers.map(([name, value]) => [name, bytesToJson(value)]);
}

export function headersFromJson(json: JsonHeaders): HeaderList {
  return json.map(([name, value]) => [name, bytesFromJson(value)]);
}

export function recordToJson(record: RecordBytes): RecordJson {
  const key = bytesToJson(record.key);
  const body = bytesToJson(record.body);
  const headers = headersAsText(record.headers);
  const rawHeaders = headersToJson(record.headers);
  const names = Object.keys(headers);
  const textIsExact = rawHeaders.every(
    ([name, value], at) => name === names[at] && typeof value === "string",
  );
  return {
    key: record.key === null ? null : toText(record.key),
    ...(key !== null && typeof key === "object" && { keyBase64: key.base64 }),
    headers,
    ...(!textIsExact && { rawHeaders }),
    ...(body !== null && typeof body === "object" ? { bodyBase64: body.base64 } : { body }),
  };
}

export function recordFromJson(json: RecordJson): RecordBytes {
  return {
    key: json.keyBase64 === undefined ? json.key : Buffer.from(json.keyBase64, "base64"),
    headers: json.rawHeaders ? headersFromJson(json.rawHeaders) : Object.entries(json.headers),
    body: json.bodyBase64 === undefined ? (json.body ?? null) : Buffer.from(json.bodyBase64, "base64"),
  };
}
