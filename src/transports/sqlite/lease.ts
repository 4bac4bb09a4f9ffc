import { randomUUID } from "node:crypto";
import type { Database } from "./database.js";
import { isGone, type ProcessIdentity, thisProcess } from "./process-identity.js";
import type { Queue } from "./queue.js";

/** A row that lists this many messages takes no more claims. */
const FULL_ROW = 256;

/** The rows of one lease are named `OWNER/NUMBER`, and "0" is the character after "/". */
const OWN_ROWS = "queue = ?1 AND holder > ?2 || '/' AND holder < ?2 || '0'";

/** A claimed message. `leaseRow` is the number of the lease row that lists it. */
export interface Leased {
  readonly id: number;
  leaseRow: number;
}

/** The new contents of the rows that a transaction rewrote, by row number. */
export type LeaseChange<T> = ReadonlyMap<number, readonly T[]>;

export interface Takeover {
  readonly pid: number;
  readonly messages: number;
  /** The process is known to have ended. Otherwise its lease ran out. */
  readonly gone: boolean;
}

/** A lease row of a worker that has exited or stopped renewing it. */
interface ExpiredLease {
  readonly holder: string;
  readonly pid: number;
  readonly expires: number;
  readonly gone: boolean;
}

/**
 * One consumer's hold on the messages that it has claimed.
 *
 * Their ids are spread over rows of `leases`, and a transaction rewrites only the rows that it changes, so
 * thousands of parked messages do not slow it. A 1.0.0 worker reads each row as a complete lease, and can
 * therefore take it over. An empty row is deleted, so an idle worker writes nothing.
 *
 * A takeover deletes the row, and every transaction of the holder first checks that its rows exist. That keeps a
 * worker that was frozen from settling messages that another worker has taken over.
 */
export class Lease<T extends Leased> {
  readonly #db: Database;
  readonly #queue: Queue;
  readonly #duration: number;
  readonly #process = JSON.stringify(thisProcess());
  #owner = randomUUID();
  /**
   * Arrays, not Sets. With this much churn, a Set's discarded internal tables keep settled records from being
   * collected.
   */
  #rows: (readonly T[])[] = [];
  #size = 0;
  #seenLapsed = new Map<string, number>();

  constructor(db: Database, queue: Queue, duration: number) {
    this.#db = db;
    this.#queue = queue;
    this.#duration = duration;
  }

  get size(): number {
    return this.#size;
  }

  messages(): T[] {
    return this.#rows.flat();
  }

  /** False if another worker has taken over any of the messages. */
  isIntact(): boolean {
    if (this.#size === 0) return true;
    const stored = this.#db.number(
      `SELECT count(*) FROM leases WHERE ${OWN_ROWS}`,
      this.#queue.name,
      this.#owner,
    );
    return stored === this.#rows.filter((row) => row.length > 0).length;
  }

  renew(now: number): void {
    const sql = `UPDATE leases SET expires = ?3 WHERE ${OWN_ROWS}`;
    this.#db.run(sql, this.#queue.name, this.#owner, this.#expiry(now));
  }

  /** Writes inside the caller's transaction. Pass the result to `confirm` once that has committed. */
  write(released: readonly T[], claimed: readonly T[], now: number): LeaseChange<T> {
    const change = new Map<number, readonly T[]>();
    const leaving = new Set(released);
    for (const { leaseRow } of released) {
      if (change.has(leaseRow)) continue;
      const kept = (this.#rows[leaseRow] ?? []).filter((message) => !leaving.has(message));
      change.set(leaseRow, kept);
    }
    if (claimed.length > 0) {
      const number = this.#rowWithRoom(change);
      for (const message of claimed) message.leaseRow = number;
      change.set(number, [...(change.get(number) ?? this.#rows[number] ?? []), ...claimed]);
    }
    for (const [number, messages] of change) this.#writeRow(`${this.#owner}/${number}`, messages, now);
    return change;
  }

  confirm(change: LeaseChange<T>): void {
    for (const [number, messages] of change) {
      this.#size += messages.length - (this.#rows[number]?.length ?? 0);
      this.#rows[number] = messages;
    }
  }

  /** Forgets every message, and returns them. Rows that are still stored expire, like those of a dead worker. */
  abandon(): T[] {
    const messages = this.messages();
    this.#owner = randomUUID();
    this.#rows = [];
    this.#size = 0;
    return messages;
  }

  /** The rows of other workers that may be taken over. It needs no write lock. */
  lapsed(now: number): ExpiredLease[] {
    const processes = new Map<string, Pick<ExpiredLease, "pid" | "gone">>();
    const sql = "SELECT holder, expires, process FROM leases WHERE queue = ?";
    return this.#db
      .rows<[string, number, string]>(sql, this.#queue.name)
      .filter(([holder]) => !holder.startsWith(this.#owner))
      .map(([holder, expires, json]) => {
        let process = processes.get(json);
        if (!process) {
          const identity = JSON.parse(json) as ProcessIdentity;
          processes.set(json, (process = { pid: identity.pid, gone: isGone(identity) }));
        }
        return { holder, expires, ...process };
      })
      .filter(({ gone, expires }) => gone || expires < now);
  }

  /**
   * An expired row is taken over only by the second call that finds it expired. After a long lock, a
   * suspended machine or a clock jump every lease has expired, and live workers renew theirs between the two
   * calls.
   */
  takeOver(now: number): Takeover[] {
    const lapsed = this.lapsed(now);
    const takeovers = new Map<number, Takeover>();
    for (const { holder, expires, pid, gone } of lapsed) {
      if (!gone && this.#seenLapsed.get(holder) !== expires) continue;
      const held = "SELECT value FROM leases, json_each(ids) WHERE queue = ? AND holder = ?";
      const ids = this.#db.rows<[number]>(held, this.#queue.name, holder).flat();
      this.#deleteRow(holder);
      this.#queue.markInterrupted(ids);
      this.#queue.makeReady(ids);
      takeovers.set(pid, { pid, gone, messages: ids.length + (takeovers.get(pid)?.messages ?? 0) });
    }
    this.#seenLapsed = new Map(lapsed.map(({ holder, expires }) => [holder, expires]));
    return [...takeovers.values()];
  }

  /** Prefers a row that the transaction rewrites anyway. */
  #rowWithRoom(change: LeaseChange<T>): number {
    for (const [number, messages] of change) if (messages.length < FULL_ROW) return number;
    const number = this.#rows.findIndex((messages) => messages.length < FULL_ROW);
    return number === -1 ? this.#rows.length : number;
  }

  #writeRow(holder: string, messages: readonly T[], now: number): void {
    if (messages.length === 0) {
      this.#deleteRow(holder);
      return;
    }
    this.#db.run(
      `INSERT INTO leases VALUES (?, ?, ?, ?, ?)
       ON CONFLICT DO UPDATE SET expires = excluded.expires, ids = excluded.ids`,
      this.#queue.name,
      holder,
      this.#expiry(now),
      this.#process,
      JSON.stringify(messages.map(({ id }) => id)),
    );
  }

  #deleteRow(holder: string): void {
    this.#db.run("DELETE FROM leases WHERE queue = ? AND holder = ?", this.#queue.name, holder);
  }

  #expiry(now: number): number {
    return Math.ceil(now + this.#duration);
  }
}
