import { randomUUID } from "node:crypto";
import type { Database } from "./database.js";
import { isGone, type ProcessIdentity, thisProcess } from "./process-identity.js";
import type { Queue } from "./queue.js";

/** The lease of a worker that has ended or fallen silent. */
interface Lapsed {
  readonly holder: string;
  readonly pid: number;
  readonly expires: number;
  readonly gone: boolean;
}

export interface Takeover {
  readonly pid: number;
  readonly messages: number;
  readonly gone: boolean;
}

/**
 * One consumer's hold on all that it has claimed. The row exists only while it holds something, so an
 * idle worker writes nothing. Whoever takes the messages over deletes the row, and every transaction of
 * the holder looks for it first: that is what keeps a worker that was frozen from settling anything.
 */
export class Lease {
  readonly #db: Database;
  readonly #queue: Queue;
  readonly #duration: number;
  readonly #holder = randomUUID();
  readonly #process = JSON.stringify(thisProcess());
  #warned: readonly Lapsed[] = [];

  constructor(db: Database, queue: Queue, duration: number) {
    this.#db = db;
    this.#queue = queue;
    this.#duration = duration;
  }

  exists(): boolean {
    const sql = "SELECT 1 FROM leases WHERE queue = ? AND holder = ?";
    return this.#db.number(sql, this.#queue.name, this.#holder) !== null;
  }

  /** Renews the lease, for exactly these messages. */
  hold(ids: readonly number[], now: number): void {
    if (ids.length === 0) {
      this.#release(this.#holder);
      return;
    }
    this.#db.run(
      `INSERT INTO leases VALUES (?, ?, ?, ?, ?)
       ON CONFLICT DO UPDATE SET expires = excluded.expires, ids = excluded.ids`,
      this.#queue.name,
      this.#holder,
      Math.ceil(now + this.#duration),
      this.#process,
      JSON.stringify(ids),
    );
  }

  /** The leases of others that may be taken over. Needs no write lock. */
  lapsed(now: number): Lapsed[] {
    return this.#db
      .rows<[string, number, string]>(
        "SELECT holder, expires, process FROM leases WHERE queue = ? AND holder != ?",
        this.#queue.name,
        this.#holder,
      )
      .map(([holder, expires, json]) => {
        const identity = JSON.parse(json) as ProcessIdentity;
        return { holder, expires, pid: identity.pid, gone: isGone(identity) };
      })
      .filter(({ gone, expires }) => gone || expires < now);
  }

  /**
   * A lease that has run out is taken only on the second call that finds it so. After a long lock, a
   * suspended machine or a jump of the clock every lease has run out, and the living renew in between.
   */
  takeOver(now: number): Takeover[] {
    const lapsed = this.lapsed(now);
    const taken = lapsed.filter(
      ({ gone, holder, expires }) =>
        gone || this.#warned.some((seen) => seen.holder === holder && seen.expires === expires),
    );
    this.#warned = lapsed;
    return taken.map(({ holder, pid, gone }) => {
      const held = "SELECT value FROM leases, json_each(ids) WHERE queue = ? AND holder = ?";
      const ids = this.#db.rows<[number]>(held, this.#queue.name, holder).flat();
      this.#release(holder);
      this.#queue.markInterrupted(ids);
      this.#queue.makeReady(ids);
      return { pid, gone, messages: ids.length };
    });
  }

  #release(holder: string): void {
    this.#db.run("DELETE FROM leases WHERE queue = ? AND holder = ?", this.#queue.name, holder);
  }
}
