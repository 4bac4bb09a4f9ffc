import type { Logger } from "pino";
import { errorMessage } from "../base/describe-error.js";
import { ignore } from "../base/maybe-async.js";
import { hidePasswords } from "../base/secrets.js";
import { rejectedLetter } from "../dead-letters/letter-of.js";
import type { Letter } from "../records/letter.js";
import { originOf, withOrigin } from "../records/origin.js";
import type { OutgoingRecord, QueueRecord } from "../records/record.js";
import type { SendTarget } from "../sending/sender.js";
import { RecordRefusedError } from "../transports/contract.js";
import type { Session } from "../transports/postgres/connections.js";
import { hashOf, sqlArray } from "../transports/postgres/rows.js";
import { LOCKS } from "../transports/postgres/sql/part.js";
import type { Destination } from "./destination.js";
import { KEEP_ALIVE_MS, type Outbox, silenceMs } from "./outbox.js";
import { type OutboxRow, readPage, rowName, senderRedacts } from "./rows.js";

/** What moving rows needs of the room. */
export interface RelayDeps {
  readonly outbox: Outbox;
  readonly destination: Destination;
  /** The broker itself, with no outbox in front of it. */
  readonly broker: () => Promise<SendTarget>;
  readonly lease: number;
  readonly log: Logger;
}

/** Where a batch starts. No row of the queue that `snapshot` shows has an id below `from`. */
export interface Position {
  readonly queue: string;
  readonly from: number;
  readonly snapshot: string;
}

export interface Forwarded {
  /** Where to go on, if more rows may follow. */
  readonly next: number | undefined;
  readonly relayed: number;
  readonly letters: readonly Letter[];
  readonly hasDelayed: boolean;
}

type Redact = (queue: string, record: QueueRecord) => readonly string[];

/** Without statistics the planner would sort the whole backlog for each batch. */
const TAKE_TURN = `SELECT pg_try_advisory_xact_lock(${LOCKS.relay}, hashtext($1)),
  set_config('idle_in_transaction_session_timeout', $2, true), set_config('tcp_user_timeout', $2, true),
  set_config('enable_seqscan', 'off', true), set_config('enable_bitmapscan', 'off', true),
  set_config('enable_sort', 'off', true), set_config('jit', 'off', true)`;

/**
 * Moves one batch of a queue's rows to the broker, and deletes them. Undefined if another relay is working on
 * that queue.
 *
 * The lock only avoids duplicate sends. Order does not depend on it: every relay sends the oldest rows that
 * are left, and deletes a row only once the broker has it.
 */
export async function forward(
  deps: RelayDeps,
  at: Position,
  redact?: Redact,
): Promise<Forwarded | undefined> {
  const { outbox, destination, lease } = deps;
  const { db } = outbox;
  const { queue } = at;
  const identity = await db.ready();
  // Asked before the transaction begins, so that a broker which is down holds no connection.
  const admission = await admissionOf(deps, queue);
  return db.transaction(async (session) => {
    const lock = hashOf(db.schema, destination.name, queue);
    const [[hasTurn] = []] = await session.query(TAKE_TURN, [lock, String(silenceMs(lease))]);
    if (hasTurn !== "t") return undefined;

    // A row that committed after the snapshot may follow one below `from`, so it must wait for the next snapshot.
    // A row that no snapshot shows was restored from a dump of another server.
    const page = await readPage(
      session,
      `SELECT ctid, * FROM ${db.schema}.outbox WHERE destination = $1 AND queue = $2 AND id >= $3
       AND (pg_visible_in_snapshot(xid, $4) OR NOT pg_visible_in_snapshot(xid, (SELECT pg_current_snapshot())))
       ORDER BY id`,
      [destination.name, queue, at.from, at.snapshot],
    );
    const last = page.rows.at(-1)?.id;
    if (last === undefined) return { next: undefined, relayed: 0, letters: [], hasDelayed: false };

    const kept = await dropRepeats(deps, session, queue, page.rows);
    const isEarly = ({ dueAt = 0 }: OutboxRow): boolean => !destination.hasTimers && dueAt > page.now;
    const early = kept.filter(isEarly);
    const due = early.length > 0 ? kept.filter((row) => !isEarly(row)) : kept;
    const records = due.map((row) => outgoing(destination, queue, row, page.now, identity));

    const keepAlive = setInterval(() => void session.query("SELECT").catch(ignore), KEEP_ALIVE_MS);
    const refused = await sendAll(deps, queue, records, admission).finally(() => clearInterval(keepAlive));

    const letters = due.flatMap((row, index) => {
      const reason = refused.get(index);
      if (reason === undefined) return [];
      const paths = [...senderRedacts(row), ...(redact?.(queue, row.record) ?? [])];
      return rejectedLetter(queue, row.record, rowName(identity, row), hidePasswords(reason), paths);
    });
    await outbox.letters(queue).add(letters, session);
    if (early.length > 0) {
      await session.query(
        `INSERT INTO ${db.schema}.outbox_delayed SELECT id, due_at, destination, queue, fields, body
         FROM ${db.schema}.outbox WHERE destination = $1 AND queue = $2 AND id = ANY ($3::int8[])`,
        [destination.name, queue, sqlArray(early.map(({ id }) => id))],
      );
    }
    // If someone has deleted a row meanwhile, a newer one may have taken its place.
    await session.query(`DELETE FROM ${db.schema}.outbox WHERE ctid = ANY ($1::tid[]) AND id + 0 <= $2`, [
      page.places,
      last,
    ]);
    return {
      next: page.isFull ? last + 1 : undefined,
      relayed: records.length - letters.length,
      letters,
      hasDelayed: early.length > 0,
    };
  });
}

type Admission = Awaited<ReturnType<SendTarget["admission"]>>;

async function admissionOf({ destination, broker }: RelayDeps, queue: string): Promise<Admission> {
  const reason = destination.refusal(queue);
  return reason === undefined ? (await broker()).admission(queue) : () => reason;
}

/** A broker that has timers gets what is left of the delay, and of the time for which the id is remembered. */
function outgoing(
  { hasTimers }: Destination,
  queue: string,
  row: OutboxRow,
  now: number,
  identity: string,
): OutgoingRecord {
  let record: OutgoingRecord = row.record;
  if (record.id === undefined || record.replay) {
    const origin = originOf({ queue, record, wireId: undefined }, rowName(identity, row));
    if (origin !== undefined) record = withOrigin(record, queue, origin);
  }
  if (!hasTimers) return record;
  if (row.dueAt !== undefined && row.dueAt > now) record = { ...record, delay: Math.ceil(row.dueAt - now) };
  const unique = Math.floor(row.sentAt + (row.unique ?? 0) - now);
  return row.unique && unique > 0 ? { ...record, unique } : record;
}

/**
 * Returns the reason for each record that the broker rejects permanently, by its index. The others are
 * stored.
 */
async function sendAll(
  { broker }: RelayDeps,
  queue: string,
  records: readonly OutgoingRecord[],
  admission: Admission,
): Promise<Map<number, string>> {
  const refused = new Map<number, string>();
  const send = async (entries: readonly (readonly [number, OutgoingRecord])[]): Promise<void> => {
    if (entries.length === 0) return;
    try {
      await (
        await broker()
      ).send(
        queue,
        entries.map(([, record]) => record),
      );
    } catch (error) {
      if (!(error instanceof RecordRefusedError)) throw error;
      for (const [at, entry] of entries.entries()) {
        const reason = error.refused
          ? error.refused.get(at)
          : entries.length === 1
            ? errorMessage(error)
            : undefined;
        if (reason !== undefined) refused.set(entry[0], reason);
        else if (!error.refused) await send([entry]);
      }
    }
  };
  await send(
    [...records.entries()].filter(([index, record]) => {
      const reason = admission(record);
      if (reason !== undefined) refused.set(index, reason);
      return reason === undefined;
    }),
  );
  return refused;
}

/** Applies `unique` by the times at which the rows were sent, so that it does not matter when they are relayed. */
async function dropRepeats(
  { outbox: { db }, destination }: RelayDeps,
  session: Session,
  queue: string,
  rows: readonly OutboxRow[],
): Promise<readonly OutboxRow[]> {
  const hashes = new Map<OutboxRow, string>();
  for (const row of rows) if (row.unique) hashes.set(row, hashOf(queue, row.record.type, row.record.id));
  if (hashes.size === 0) return rows;
  const stored = await session.query<[string, string, string]>(
    `SELECT replace(hash::text, '-', ''), extract(epoch FROM since) * 1000, extract(epoch FROM expires) * 1000
     FROM ${db.schema}.outbox_unique WHERE destination = $1 AND hash = ANY ($2::uuid[])`,
    [destination.name, sqlArray([...hashes.values()])],
  );
  const windows = new Map(
    stored.map(([hash, since, expires]) => [hash, [Number(since), Number(expires)] as const]),
  );
  const opened = new Map<string, readonly [number, number]>();
  const kept = rows.filter((row) => {
    const hash = hashes.get(row);
    if (hash === undefined) return true;
    const own = [row.sentAt, row.sentAt + (row.unique ?? 0)] as const;
    const [since, expires] = opened.get(hash) ?? windows.get(hash) ?? [0, 0];
    // A row that committed late may have been sent before the one that opened the window.
    if (own[0] < expires) return own[1] <= since;
    opened.set(hash, own);
    return true;
  });
  await session.query(
    `INSERT INTO ${db.schema}.outbox_unique (destination, hash, since, expires)
     SELECT $1, hash, to_timestamp(since / 1000), to_timestamp(expires / 1000)
     FROM unnest($2::uuid[], $3::float8[], $4::float8[]) AS opened (hash, since, expires)
     ON CONFLICT (destination, hash) DO UPDATE SET since = excluded.since, expires = excluded.expires`,
    [
      destination.name,
      sqlArray([...opened.keys()]),
      ...[0, 1].map((end) => sqlArray(Array.from(opened.values(), (window) => window[end]))),
    ],
  );
  return kept;
}
