// Reading the outbox tables. Rows are written by `insertStatement`.
import type { QueueRecord } from "../records/record.js";
import type { Session } from "../transports/postgres/connections.js";
import type { Database } from "../transports/postgres/database.js";
import { decodeRecord } from "../transports/postgres/rows.js";
import { POSTGRES_EPOCH_MS } from "../transports/postgres/stored-messages.js";

/** What one statement reads, unless a single row is larger. */
const PAGE = { rows: 2000, bytes: 2 * 2 ** 20 };

export interface OutboxRow {
  readonly id: number;
  /** In epoch milliseconds, by the database's clock. */
  readonly sentAt: number;
  readonly dueAt: number | undefined;
  /** In milliseconds. */
  readonly unique: number | undefined;
  readonly record: QueueRecord;
  /** The JSON that `record` was read from. */
  readonly fields: string;
}

export interface Page {
  readonly rows: readonly OutboxRow[];
  /** The `ctid` of each row, as an SQL array. */
  readonly places: string;
  /** The database's clock, in epoch milliseconds. */
  readonly now: number;
  /** More rows may follow. */
  readonly isFull: boolean;
}

const HEAD_BYTES = 40;

/**
 * The first rows of `source`, a query of `ctid` and the outbox's columns in the order of `id`. They come as one
 * binary value, which takes a fraction of the time that as many rows of text would.
 */
export async function readPage(session: Session, source: string, values: readonly unknown[]): Promise<Page> {
  const [[hex, places, now, isFull] = []] = await session.query(
    `SELECT encode(string_agg(
       int8send(id) || timestamptz_send(sent_at) || timestamptz_send(coalesce(due_at, sent_at)) ||
       float8send(coalesce(unique_ms, 0)) || int4send(octet_length(fields)) ||
       int4send(coalesce(octet_length(body), -1)) || fields || coalesce(body, ''), ''), 'hex'),
       array_agg(ctid), extract(epoch FROM clock_timestamp()) * 1000,
       count(*) = ${PAGE.rows} OR max(through) >= ${PAGE.bytes}
     FROM (
       SELECT *, sum(size) OVER (ORDER BY id ROWS UNBOUNDED PRECEDING) AS through FROM (
         SELECT *, octet_length(fields) + coalesce(octet_length(body), 0) AS size FROM (${source} LIMIT ${PAGE.rows}) first
       ) sized
     ) summed WHERE through - size < ${PAGE.bytes}`,
    values,
  );
  return {
    rows: parseRows(Buffer.from(hex ?? "", "hex")),
    places: places ?? "{}",
    now: Number(now),
    isFull: isFull === "t",
  };
}

function parseRows(bytes: Buffer): OutboxRow[] {
  const int8 = (at: number): number => bytes.readInt32BE(at) * 2 ** 32 + bytes.readUInt32BE(at + 4);
  const rows: OutboxRow[] = [];
  for (let at = 0; at < bytes.length;) {
    const [sentAt, dueAt] = [int8(at + 8), int8(at + 16)];
    const bodySize = bytes.readInt32BE(at + 36);
    const body = at + HEAD_BYTES + bytes.readInt32BE(at + 32);
    const end = body + Math.max(bodySize, 0);
    const fields = bytes.toString("utf8", at + HEAD_BYTES, body);
    rows.push({
      id: int8(at),
      sentAt: POSTGRES_EPOCH_MS + sentAt / 1000,
      dueAt: dueAt === sentAt ? undefined : POSTGRES_EPOCH_MS + dueAt / 1000,
      unique: bytes.readDoubleBE(at + 24) || undefined,
      record: decodeRecord(fields, bodySize < 0 ? null : bytes.subarray(body, end)),
      fields,
    });
    at = end;
  }
  // SQL promises no order for an aggregate, and sorting what is sorted costs next to nothing.
  return rows.sort((a, b) => a.id - b.id);
}

/** The paths that the sender's type masks. */
export function senderRedacts({ fields }: OutboxRow): readonly string[] {
  return (JSON.parse(fields) as { redact?: string[] }).redact ?? [];
}

/**
 * Identifies a row permanently. The time is part of it because a restored database gives out the same ids
 * again.
 */
export function rowName(schemaIdentity: string, { sentAt, id }: OutboxRow): string {
  return `outbox-${schemaIdentity}-${Math.floor(sentAt)}-${id}`;
}

/** The due rows of one queue that are not yet relayed. */
export interface Backlog {
  readonly destination: string;
  readonly queue: string;
  readonly rows: number;
  /** How long the oldest has been due. */
  readonly lagMs: number;
}

/** The backlog of every destination, for one queue or for all. A queue with no due row is left out. */
export async function readBacklogs(db: Database, queue?: string): Promise<Backlog[]> {
  const delayed = `${db.schema}.outbox_delayed`;
  // There may always be many delayed rows, so only the due ones are read, one destination after another.
  const rows = await db.query<[string, string, string, string]>(
    `WITH RECURSIVE known (name) AS (
       SELECT min(destination) FROM ${delayed}
       UNION ALL SELECT (SELECT min(destination) FROM ${delayed} WHERE destination > name) FROM known WHERE name IS NOT NULL
     )
     SELECT destination, queue, count(*), extract(epoch FROM clock_timestamp() - min(due)) * 1000 FROM (
       SELECT destination, queue, coalesce(due_at, sent_at) AS due FROM ${db.schema}.outbox
       WHERE due_at IS NULL OR due_at <= now()
       UNION ALL SELECT destination, queue, due_at FROM ${delayed}
       WHERE destination = ANY (ARRAY(TABLE known)) AND due_at <= now()
     ) due WHERE $1::text IS NULL OR queue = $1 GROUP BY 1, 2 ORDER BY 1, 2`,
    [queue],
  );
  return rows.map(([destination, name, count, lag]) => ({
    destination,
    queue: name,
    rows: Number(count),
    lagMs: Math.max(Math.round(Number(lag)), 0),
  }));
}
