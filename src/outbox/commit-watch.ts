import { setTimeout as sleep } from "node:timers/promises";
import { atMost } from "../base/deadline.js";
import type { Session } from "../databases/adapter.js";
import type { Database } from "../transports/postgres/database.js";

/**
 * The interval between two polls: short for a single transaction, and longer if there are many or they are
 * old.
 */
const PAUSE_MS = { least: 2, busy: 20, most: 100 };
/** Sends that follow each other more closely than this, on average, make a sender busy. */
const BUSY_GAP_MS = 8;
/** Readers poll too, so a transaction that stays open for longer is left to them. */
const GIVE_UP_MS = 60_000;

/**
 * Wakes readers once an application's transaction has ended. A NOTIFY inside that transaction would be simpler,
 * but its commit would then take a lock that all databases of the server share.
 */
export class CommitWatch {
  readonly #db: Database;
  readonly #open = new Map<string, { readonly topics: Set<string>; readonly since: number }>();
  /** The topics of each connection that will itself report the end of its transaction. */
  readonly #reporting = new WeakMap<object, Set<string>>();
  /** The topics of transactions that have ended. */
  readonly #due = new Set<string>();
  #newest = -Infinity;
  /** A moving average of the time between two sends. */
  #gap = PAUSE_MS.most;
  #isWatching = false;

  constructor(db: Database) {
    this.#db = db;
  }

  /** Polls the server until this transaction has ended. */
  add(xid: string, topic: string): void {
    const since = this.#noteSend();
    const known = this.#open.get(xid);
    if (known) known.topics.add(topic);
    else this.#open.set(xid, { topics: new Set([topic]), since });
    if (!this.#isWatching) void this.#watch();
  }

  /** For a session with `afterTransaction`, which needs no polling. */
  addSession(session: Session, topic: string): void {
    this.#noteSend();
    const { connection = session } = session;
    if (this.#reporting.get(connection)?.add(topic)) return;
    const topics = new Set([topic]);
    this.#reporting.set(connection, topics);
    session.afterTransaction?.(() => {
      this.#reporting.delete(connection);
      for (const due of topics) this.#due.add(due);
      if (!this.#isWatching) void this.#watch();
    });
  }

  /** A program that commits and then closes its room still wakes the readers. */
  async close(): Promise<void> {
    if (this.#open.size > 0) await atMost(500, this.#look());
    this.#open.clear();
    this.#notify();
  }

  #noteSend(): number {
    const now = performance.now();
    this.#gap += (Math.min(now - this.#newest, PAUSE_MS.most) - this.#gap) / 8;
    return (this.#newest = now);
  }

  async #watch(): Promise<void> {
    this.#isWatching = true;
    while (this.#open.size > 0 || this.#due.size > 0) {
      this.#notify();
      const least = this.#gap < BUSY_GAP_MS ? PAUSE_MS.busy : PAUSE_MS.least;
      const pause = Math.min(Math.max((performance.now() - this.#newest) / 4, least), PAUSE_MS.most);
      await sleep(pause, undefined, { ref: false });
      if (this.#open.size > 0) await this.#look();
    }
    this.#isWatching = false;
  }

  #notify(): void {
    for (const topic of this.#due) this.#db.notifications.notify(topic);
    this.#due.clear();
  }

  /** A rollback also wakes the readers, which is harmless. */
  async #look(): Promise<void> {
    const rows = await this.#db.query<[string]>("SELECT pg_current_snapshot()").catch(() => undefined);
    if (!rows?.[0]) {
      this.#open.clear();
      return;
    }
    const [, next = "0", list = ""] = rows[0][0].split(":");
    const running = new Set(list.split(","));
    for (const [xid, { topics, since }] of this.#open) {
      const isOpen = BigInt(xid) >= BigInt(next) || running.has(xid);
      if (isOpen && performance.now() - since < GIVE_UP_MS) continue;
      this.#open.delete(xid);
      for (const topic of topics) this.#due.add(topic);
    }
  }
}
