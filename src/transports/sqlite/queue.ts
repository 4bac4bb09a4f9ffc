import type { Progress } from "../../records/progress.js";
import { byteLength, type Bytes, type OutgoingRecord, type QueueRecord } from "../../records/record.js";
import type { Depth } from "../contract.js";
import {
  extraColumn,
  type RecordColumns,
  recordFromColumns,
  storable,
  storableKey,
  timeAfter,
} from "./columns.js";
import { type Database, TRANSACTION_LIMITS } from "./database.js";

/** A message that has left `ready`. Its id must be in a lease before the transaction ends. */
export interface Claim {
  readonly id: number;
  /** When it was first due. */
  readonly due: number;
  readonly record: QueueRecord;
  readonly progress: Progress | undefined;
  readonly interrupted: boolean;
}

type ClaimRow = [...RecordColumns, id: number, due: number | null, hasMore: number | null];
type MoreRow = [body: Bytes | null, progress: string | null, interrupted: number | null];

const TIMER_KINDS = ["retry", "delay"] as const;

/** A body past this size is read on its own, once it is known to fit the batch. */
const LARGE_BODY = 16_384;

// A bare `LIMIT ?` would make SQLite compile the statement again for each value.
const NEXT_READY = `
  SELECT key, message_id, type, extra, iif(octet_length(body) > ${LARGE_BODY}, NULL, body),
    ready.id, due, octet_length(body) > ${LARGE_BODY} OR progress.id IS NOT NULL
  FROM ready LEFT JOIN messages USING (id) LEFT JOIN progress USING (id)
  WHERE ready.queue = ? ORDER BY ready.id LIMIT CAST(? AS INTEGER)`;

// Reads the columns that few messages use. In NEXT_READY each further column would slow every message, even
// when null. A very long text is read as bytes, since the driver would put a string in the heap.
const MORE = `SELECT iif(octet_length(body) > ${2 ** 23}, CAST(body AS BLOB), body), json, interrupted
  FROM messages LEFT JOIN progress USING (id) WHERE id = ?`;

const NEXT_DUE = `
  SELECT min(due) FROM (
    SELECT 0 AS due WHERE EXISTS (SELECT 1 FROM ready WHERE queue = ?1)
    UNION ALL SELECT min(due) FROM timers WHERE queue = ?1 AND kind = 'retry'
    UNION ALL SELECT min(due) FROM timers WHERE queue = ?1 AND kind = 'delay'
  )`;

// A message that waits for its key is younger than the one it waits for, so it need not be looked at.
const OLDEST_DUE = `
  SELECT min(due) FROM (
    SELECT due FROM messages WHERE id IN (
      SELECT min(id) FROM ready WHERE queue = ?1
      UNION ALL SELECT min(id) FROM timers WHERE queue = ?1 AND kind = 'retry'
      UNION ALL SELECT min(value) FROM leases, json_each(ids) WHERE queue = ?1
    )
    UNION ALL SELECT min(due) FROM timers WHERE queue = ?1 AND kind = 'delay' AND due <= ?2
  )`;

/** The messages of one queue. Whatever changes them runs inside the caller's write transaction. */
export class Queue {
  readonly name: string;
  readonly #db: Database;

  constructor(db: Database, name: string) {
    this.#db = db;
    this.name = name;
  }

  append(records: readonly OutgoingRecord[]): void {
    const db = this.#db;
    const now = Date.now();
    const ready: number[] = [];
    let id = db.number("SELECT last_id FROM file") ?? 0;
    for (const record of records) {
      const key = storableKey(record.key);
      const due = timeAfter(now, record.delay ?? 0);
      db.run(
        "INSERT INTO messages VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
        ++id,
        this.name,
        due,
        key,
        storable(record.id),
        storable(record.type),
        extraColumn(record),
        storable(record.body),
      );
      if (due > now) this.#setTimer("delay", due, id);
      else if (key === null || this.#joinKey(key, id) === "first") ready.push(id);
    }
    db.run("UPDATE file SET last_id = ?", id);
    this.makeReady(ready);
    this.#count(records.length);
  }

  /** Takes the oldest messages that are due, so a retry goes ahead of whatever was sent after it. */
  claim(limit: number, now: number): Claim[] {
    for (const kind of TIMER_KINDS) this.#fireTimers(kind, now);
    const claims: Claim[] = [];
    const deleted: number[] = [];
    let last = 0;
    let bytes = 0;
    for (const row of this.#db.rows<ClaimRow>(
      NEXT_READY,
      this.name,
      Math.min(limit, TRANSACTION_LIMITS.count),
    )) {
      const { 5: id, 6: due, 7: hasMore } = row;
      if (bytes >= TRANSACTION_LIMITS.bytes) break;
      last = id;
      if (due === null) {
        deleted.push(id);
        continue;
      }
      const more = hasMore ? this.#db.rows<MoreRow>(MORE, id)[0] : undefined;
      if (more) bytes += byteLength((row[4] = more[0]));
      const progress = more?.[1] ? (JSON.parse(more[1]) as Progress) : undefined;
      claims.push({ id, due, record: recordFromColumns(row), progress, interrupted: more?.[2] === 1 });
    }
    if (last > 0) this.#db.run("DELETE FROM ready WHERE queue = ? AND id <= ?", this.name, last);
    // Someone deleted these rows by hand. Their keys must not stay stuck.
    this.remove(deleted);
    return claims;
  }

  /** Deletes claimed messages, and unblocks the next message of each key. */
  remove(ids: readonly number[]): void {
    if (ids.length === 0) return;
    const db = this.#db;
    const list = JSON.stringify(ids);
    const [low, high] = [ids.reduce((a, b) => Math.min(a, b)), ids.reduce((a, b) => Math.max(a, b))];
    // Fast messages are usually settled in a contiguous range of ids, and deleting a range costs half as much.
    if (high - low + 1 === ids.length) db.run("DELETE FROM messages WHERE id BETWEEN ? AND ?", low, high);
    else db.run("DELETE FROM messages WHERE id IN (SELECT value FROM json_each(?))", list);
    if (db.number("SELECT min(id) FROM progress") !== null) {
      db.run("DELETE FROM progress WHERE id IN (SELECT value FROM json_each(?))", list);
    }
    if (db.number("SELECT min(id) FROM links") !== null) {
      db.run(
        `INSERT INTO ready SELECT ?, next FROM json_each(?) AS settled CROSS JOIN links ON links.id = settled.value
         WHERE next IS NOT NULL`,
        this.name,
        list,
      );
      db.run("DELETE FROM links WHERE id IN (SELECT value FROM json_each(?))", list);
    }
    this.#count(-ids.length);
  }

  /**
   * Redelivers a claimed message after `delay`. It keeps its row in `links`, so later messages with its key still
   * wait.
   */
  retry(id: number, now: number, delay: number): void {
    if (delay > 0) this.#setTimer("retry", timeAfter(now, delay), id);
    else this.#db.run("INSERT INTO ready VALUES (?, ?)", this.name, id);
  }

  saveProgress(id: number, progress: Progress | undefined): void {
    if (progress) this.#db.run("REPLACE INTO progress VALUES (?, 0, ?)", id, JSON.stringify(progress));
    else this.#db.run("DELETE FROM progress WHERE id = ?", id);
  }

  markInterrupted(ids: readonly number[]): void {
    this.#db.run(
      `INSERT INTO progress SELECT value, 1, NULL FROM json_each(?) WHERE true
       ON CONFLICT DO UPDATE SET interrupted = 1`,
      JSON.stringify(ids),
    );
  }

  makeReady(ids: readonly number[]): void {
    if (ids.length === 0) return;
    this.#db.run("INSERT INTO ready SELECT ?, value FROM json_each(?)", this.name, JSON.stringify(ids));
  }

  /** The time from which a claim would find something: 0 for at once, Infinity for never. */
  nextDue(): number {
    return this.#db.number(NEXT_DUE, this.name) ?? Infinity;
  }

  isDrained(now: number): boolean {
    const underWay = `
      SELECT EXISTS (SELECT 1 FROM leases WHERE queue = ?1)
          OR EXISTS (SELECT 1 FROM timers WHERE queue = ?1 AND kind = 'retry')`;
    return this.nextDue() > now && this.#db.number(underWay, this.name) === 0;
  }

  depth(now: number): Depth {
    const db = this.#db;
    const notDue = "SELECT count(*) FROM timers WHERE queue = ? AND kind IN ('retry', 'delay') AND due > ?";
    const oldest = db.number(OLDEST_DUE, this.name, now);
    return {
      waiting: db.number("SELECT waiting FROM queues WHERE name = ?", this.name) ?? 0,
      active: db.number("SELECT sum(json_array_length(ids)) FROM leases WHERE queue = ?", this.name) ?? 0,
      delayed: db.number(notDue, this.name, now) ?? 0,
      ...(oldest !== null && { oldestAgeMs: Math.max(0, now - oldest) }),
    };
  }

  /**
   * The messages of a key form a linked list, and only the last link stores the key. An index on key and id would
   * work too, but each settlement would then rewrite a different page.
   */
  #joinKey(key: Bytes, id: number): "first" | "behind" {
    const linked = this.#db.run(
      "UPDATE links SET next = ?, queue = NULL, key = NULL WHERE queue = ? AND key = ? AND next IS NULL",
      id,
      this.name,
      key,
    );
    this.#db.run("INSERT INTO links VALUES (?, NULL, ?, ?)", id, this.name, key);
    return linked === 0 ? "first" : "behind";
  }

  #setTimer(kind: (typeof TIMER_KINDS)[number], due: number, id: number): void {
    this.#db.run("INSERT INTO timers VALUES (?, ?, ?, ?)", this.name, kind, due, id);
  }

  #fireTimers(kind: (typeof TIMER_KINDS)[number], now: number): void {
    const fired = this.#db.rows<[due: number, id: number]>(
      `SELECT due, id FROM timers WHERE queue = ? AND kind = ? AND due <= ? ORDER BY due, id LIMIT ${TRANSACTION_LIMITS.count}`,
      this.name,
      kind,
      now,
    );
    const last = fired.at(-1);
    if (!last) return;
    this.#db.run(
      "DELETE FROM timers WHERE queue = ? AND kind = ? AND (due, id) <= (?, ?)",
      this.name,
      kind,
      ...last,
    );
    this.makeReady(fired.map(([, id]) => id));
  }

  #count(change: number): void {
    this.#db.run(
      "INSERT INTO queues VALUES (?1, ?2) ON CONFLICT DO UPDATE SET waiting = waiting + ?2",
      this.name,
      change,
    );
  }
}
