import { isUtf8 } from "node:buffer";
import { hash } from "node:crypto";
import { ConfigError } from "../../base/config-error.js";
import {
  bytesFromJson,
  bytesToJson,
  headersFromJson,
  headersToJson,
  type JsonBytes,
  type JsonHeaders,
} from "../../records/record-json.js";
import {
  byteLength,
  type Bytes,
  NO_HEADERS,
  type OutgoingRecord,
  type QueueRecord,
  REDACT_PATHS,
  toBuffer,
  toText,
} from "../../records/record.js";
import type { Statement } from "./connections.js";

/** What one statement takes on. */
export const BATCH = { count: 2048, bytes: 8 * 2 ** 20 } as const;

/** Escaped as JSON a record can grow sixfold, and its dead letter must still fit in a string. */
const MAX_RECORD_BYTES = 64 * 2 ** 20;
/** A name is part of index entries, and of a notification. */
const MAX_QUEUE_BYTES = 1000;

/** All of a record but its body. It is stored as `bytea`, because `text` and `jsonb` refuse some strings. */
type Fields = Omit<QueueRecord, "key" | "headers" | "body"> & {
  readonly key?: JsonBytes | undefined;
  readonly headers?: JsonHeaders | undefined;
};

export interface QueuedRecord {
  readonly queue: string;
  readonly record: OutgoingRecord;
}

export function checkQueueName(name: string): string {
  if (Buffer.byteLength(name) <= MAX_QUEUE_BYTES && !/[\0\p{Cs}]/u.test(name)) return name;
  throw new ConfigError(
    `PostgreSQL cannot store the queue name ${JSON.stringify(name.slice(0, 80))}. A name has up to ` +
      `${MAX_QUEUE_BYTES} bytes of valid Unicode, and no NUL character.`,
  );
}

export function recordSize({ body, key, headers }: QueueRecord): number {
  let bytes = byteLength(body) + byteLength(key);
  for (const [name, value] of headers) bytes += byteLength(name) + byteLength(value);
  return bytes;
}

/** The reason why a record cannot be stored, if there is one. */
export function refusal(record: OutgoingRecord): string | undefined {
  const bytes = recordSize(record);
  if (bytes <= MAX_RECORD_BYTES) return undefined;
  return `The record has ${bytes} bytes, and postroom stores up to ${MAX_RECORD_BYTES} in PostgreSQL. Store the data elsewhere and send a reference to it.`;
}

/** 128 bits in hex, as a `uuid` column takes them. It stands in an index for texts of any length. */
export function hashOf(...parts: readonly (string | undefined)[]): string {
  return hash("sha256", JSON.stringify(parts)).slice(0, 32);
}

/** Two keys with one hash would share an order, which costs only speed. */
function keyHash(key: Bytes): bigint {
  return BigInt.asIntN(64, BigInt(`0x${hash("sha256", key).slice(0, 16)}`));
}

/** `redact` is for an outbox row: the paths that a relay must mask in a dead letter. */
function encodeFields(record: OutgoingRecord, redact?: readonly string[]): string {
  // Named one by one, since a spread of the record takes several times as long.
  const { key, headers, id, type, jobName, replay } = record;
  return JSON.stringify({
    key: key === null ? undefined : bytesToJson(key),
    headers: headers.length > 0 ? headersToJson(headers) : undefined,
    id,
    type,
    jobName,
    replay,
    redact: redact?.length ? redact : undefined,
  } satisfies Record<keyof Fields | "redact", unknown>);
}

/** `body` may be part of a larger buffer, which the record does not keep alive. */
export function decodeRecord(fields: string, body: Buffer | null): QueueRecord {
  // Named one by one, since a spread of the parsed object takes several times as long.
  const { key = null, headers, id, type, jobName, replay } = JSON.parse(fields) as Fields;
  return {
    body: body && (isUtf8(body) ? toText(body) : Buffer.from(body)),
    key: bytesFromJson(key),
    headers: headers ? headersFromJson(headers) : NO_HEADERS,
    id,
    type,
    jobName,
    replay,
  } satisfies Record<keyof QueueRecord, unknown>;
}

/**
 * Joins pairs of values into one buffer, for `substr` to take apart: not every client library can pass an array
 * of `bytea`. The other three results are SQL arrays. `starts` counts from 1, and a null value has a null size.
 */
export function packPairs(
  pairs: readonly (readonly [Bytes, Bytes | null])[],
): [bytes: Buffer, starts: string, firstSizes: string, secondSizes: string] {
  const bytes = Buffer.allocUnsafe(pairs.reduce((sum, [a, b]) => sum + byteLength(a) + byteLength(b), 0));
  let end = 0;
  const append = (value: Bytes): number => {
    const size = typeof value === "string" ? bytes.write(value, end) : value.length;
    if (typeof value !== "string") bytes.set(value, end);
    end += size;
    return size;
  };
  const places = pairs.map(([first, second]) => [
    end + 1,
    append(first),
    second === null ? null : append(second),
  ]);
  const column = (index: number): string => sqlArray(places.map((place) => place[index]));
  return [bytes, column(0), column(1), column(2)];
}

/** An SQL array as text, of values that need no quotes. */
export function sqlArray(values: readonly (number | bigint | string | null | undefined)[]): string {
  return `{${values.map((value) => value ?? "NULL").join()}}`;
}

/**
 * One plain INSERT that stores the records in order: on their queues, or with a `destination` in the outbox for
 * that broker. It reads no table and takes no lock that another sender could wait for, so it can run in an
 * application's transaction. `unique` is applied later. A WHERE clause may be appended to it.
 */
export function insertStatement(
  schema: string,
  records: readonly QueuedRecord[],
  destination?: string,
): Statement {
  const [only] = records;
  return only && records.length === 1
    ? insertOne(schema, only, destination)
    : insertMany(schema, records, destination);
}

/** An appended WHERE clause can tell the records apart by `r.n`, which counts from 1. */
export function insertMany(
  schema: string,
  records: readonly QueuedRecord[],
  destination: string | undefined,
): Statement {
  const { source, values } = recordSource(records, records.map(uniqueHash), destination !== undefined);
  const [table, column, value] =
    destination === undefined
      ? ["messages", "key_hash", "r.key_hash"]
      : ["outbox", "destination", `$${values.push(destination)}::text`];
  const text = `INSERT INTO ${schema}.${table} (${COLUMNS}, ${column}, unique_hash, unique_ms)
    SELECT ${CELLS}, ${value}, r.unique_hash, r.unique_ms FROM ${source}`;
  return { text, values };
}

/**
 * Most transactions send one message, and planning the general statement would take longer than running it.
 * VALUES is quicker to plan still, but only SELECT takes a WHERE clause.
 */
export function insertOne(
  schema: string,
  { queue, record }: QueuedRecord,
  destination: string | undefined,
  form: "SELECT" | "VALUES" = "SELECT",
): Statement {
  const { key, body, delay = 0, unique, type, id } = record;
  let columns = "queue";
  let cells = "$1::text";
  const values: unknown[] = [checkQueueName(queue)];
  const add = (column: string, value: string | Buffer, cast: string, before = ""): void => {
    columns += `,${column}`;
    cells += `,${before}$${values.push(value)}${cast}`;
  };
  const redact = destination === undefined ? undefined : record[REDACT_PATHS];
  add("fields", Buffer.from(encodeFields(record, redact)), "::bytea");
  if (body !== null) add("body", toBuffer(body), "::bytea");
  if (destination !== undefined) add("destination", destination, "::text");
  else if (key !== null && delay <= 0) add("key_hash", String(keyHash(key)), "::text::int8");
  if (delay > 0) {
    add(
      "due_at",
      String(Math.min(delay, FOR_EVER_MS)),
      "::text::float8 * interval '1 ms'",
      "clock_timestamp() + ",
    );
  }
  if (unique) {
    add("unique_hash", hashOf(queue, type, id), "::text::uuid");
    add("unique_ms", String(Math.min(unique, FOR_EVER_MS)), "::text::float8");
  }
  const table = destination === undefined ? "messages" : "outbox";
  const row = form === "VALUES" ? `VALUES (${cells})` : `SELECT ${cells}`;
  return { text: `INSERT INTO ${schema}.${table} (${columns}) ${row}`, values };
}

/** The same for a transaction of its own, where it drops the repeats of `unique` records at once. */
export function sendStatement(schema: string, queue: string, all: readonly OutgoingRecord[]): Statement {
  const records: QueuedRecord[] = [];
  const hashes: (string | null)[] = [];
  const seen = new Set<string>();
  for (const record of all) {
    const queued = { queue, record };
    const hash = uniqueHash(queued);
    if (hash !== null && seen.has(hash)) continue;
    if (hash !== null) seen.add(hash);
    records.push(queued);
    hashes.push(hash);
  }
  const [only] = all;
  if (!only || seen.size === 0) return insertStatement(schema, records);

  const storeIds = (rows: string): string => `first AS (
    INSERT INTO ${schema}.unique_ids AS old (hash, since, expires, queue) ${rows}
    ON CONFLICT (hash, early) DO UPDATE SET since = excluded.since, expires = excluded.expires
    WHERE old.expires <= excluded.since RETURNING hash
  )`;
  if (records.length === 1) {
    // The queue is the first parameter of `insertOne`.
    const { text, values } = insertOne(schema, { queue, record: { ...only, unique: undefined } }, undefined);
    const row = `VALUES ($${values.length + 1}, now(), now() + $${values.length + 2} * interval '1 ms', $1::text)`;
    const period = Math.min(only.unique ?? 0, FOR_EVER_MS);
    return { text: `WITH ${storeIds(row)} ${text} FROM first`, values: [...values, hashes[0], period] };
  }
  // The server parses a uuid's text slowly, and postroom's own connection can pass the binary form.
  const { source, values } = recordSource(records, binaryUuids(hashes), false);
  // Locking in the order of the hashes keeps two senders from a deadlock.
  const rows = `SELECT hash, now(), now() + ms * interval '1 ms', ($1::text[])[1]
    FROM unnest($9::uuid[], $10::text::float8[]) AS u (hash, ms) WHERE hash IS NOT NULL ORDER BY hash`;
  const text = `WITH ${storeIds(rows)}
    INSERT INTO ${schema}.messages (${COLUMNS}, key_hash) SELECT ${CELLS}, r.key_hash
    FROM ${source} WHERE r.unique_hash IS NULL OR r.unique_hash IN (SELECT hash FROM first)`;
  return { text, values };
}

function uniqueHash({ queue, record: { unique, type, id } }: QueuedRecord): string | null {
  return unique ? hashOf(queue, type, id) : null;
}

/** A `uuid[]` in PostgreSQL's binary format. */
function binaryUuids(hashes: readonly (string | null)[]): Buffer {
  const bytes = Buffer.allocUnsafe(20 + 20 * hashes.length);
  let end = 0;
  // One dimension, whether there are nulls, the element type, the length and the first index.
  for (const field of [1, Number(hashes.includes(null)), UUID_OID, hashes.length, 1])
    end = bytes.writeInt32BE(field, end);
  for (const hex of hashes) {
    end = bytes.writeInt32BE(hex === null ? -1 : 16, end);
    if (hex !== null) end += bytes.write(hex, end, "hex");
  }
  return bytes.subarray(0, end);
}

const UUID_OID = 2950;
const COLUMNS = "queue, due_at, fields, body";
const CELLS = `($1::text[])[r.queue], clock_timestamp() + r.delay * interval '1 ms',
  substr($2::bytea, r.start, r.fields_size), substr($2::bytea, r.start + r.fields_size, r.body_size)`;

/**
 * The records as a table `r`. Unless the hashes are binary, its parameters are only strings, a `text[]` and a
 * `bytea`, which every library can pass.
 */
function recordSource(
  records: readonly QueuedRecord[],
  uniqueHashes: readonly (string | null)[] | Buffer,
  isForOutbox: boolean,
): { source: string; values: unknown[] } {
  const queues = [...new Set(records.map(({ queue }) => queue))].map(checkQueueName);
  const column = (value: (queued: QueuedRecord, at: number) => Parameters<typeof sqlArray>[0][0]): string => {
    const cells = records.map(value);
    // `unnest` fills a short array with nulls.
    return sqlArray(cells.some((cell) => cell !== null) ? cells : []);
  };
  const fieldsOf = (record: OutgoingRecord): string =>
    encodeFields(record, isForOutbox ? record[REDACT_PATHS] : undefined);
  const values = [
    queues,
    ...packPairs(records.map(({ record }) => [fieldsOf(record), record.body])),
    column(({ queue }) => queues.indexOf(queue) + 1),
    column(({ record: { delay = 0 } }) => (delay > 0 ? Math.min(delay, FOR_EVER_MS) : null)),
    column(({ record: { key, delay = 0 } }) =>
      isForOutbox || key === null || delay > 0 ? null : keyHash(key),
    ),
    Buffer.isBuffer(uniqueHashes) ? uniqueHashes : column((_, at) => uniqueHashes[at]),
    column(({ record: { unique } }) => (unique ? Math.min(unique, FOR_EVER_MS) : null)),
  ];
  const source = `unnest($3::text::int[], $4::text::int[], $5::text::int[], $6::text::int[], $7::text::float8[],
    $8::text::int8[], $9${Buffer.isBuffer(uniqueHashes) ? "" : "::text"}::uuid[], $10::text::float8[]
  ) WITH ORDINALITY AS r (start, fields_size, body_size, queue, delay, key_hash, unique_hash, unique_ms, n)`;
  return { source, values };
}

/** A thousand years. Much more would overflow a timestamp. */
export const FOR_EVER_MS = 1000 * 365 * 86_400_000;
