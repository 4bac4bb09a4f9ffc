import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import type { Progress } from "../../records/progress.js";
import type { Consumer, Receiver, Settlement, TransportOptions } from "../contract.js";
import { Alarm } from "./alarm.js";
import { onArrival } from "./arrivals.js";
import { type Database, pauseWhileBusy } from "./database.js";
import { type Holder, SqliteDelivery } from "./delivery.js";
import { Holdings } from "./holdings.js";
import { Lease, type Takeover } from "./lease.js";
import type { Queue } from "./queue.js";
import { explained, isBusy, mayPass } from "./result-codes.js";

/** How often an idle consumer looks for messages from other processes. */
const POLL_MS = 40;
/** How often it looks for dead workers. It must exceed every pause between two tries of a write. */
const SWEEP_MS = 500;
const PAUSE_AFTER_ERROR_MS = 200;
/** A lock that is held for longer than this is reported. */
const QUIET_LOCK_MS = 2000;
/** Commits that follow each other within this time show that the handlers are quick. */
const QUICK_MS = 50;

/** Each turn is one transaction, which stores what was settled, renews the lease and claims more. */
export class SqliteConsumer implements Consumer, Holder {
  readonly #db: Database;
  readonly #queue: Queue;
  readonly #receiver: Receiver;
  readonly #log: Logger;
  readonly #lease: Lease;
  readonly #leaseMs: number;
  readonly #holdings: Holdings;
  readonly #alarm = new Alarm(() => this.#turn());
  readonly #unsubscribe: () => void;
  /** By the wall clock, as leases are. */
  #renewedAt = 0;
  #sweptAt = -Infinity;
  #failingSince: number | undefined;
  #troubled = false;
  #state: "open" | "closing" | "ended" = "open";

  constructor(db: Database, queue: Queue, receiver: Receiver, options: TransportOptions) {
    this.#db = db;
    this.#queue = queue;
    this.#receiver = receiver;
    this.#log = options.log;
    this.#leaseMs = options.lease;
    this.#lease = new Lease(db, queue, options.lease);
    this.#holdings = new Holdings(db, queue, receiver);
    this.#unsubscribe = onArrival(db, queue.name, () => this.#wake());
    this.#wake();
  }

  get fileIdentity(): string {
    return this.#db.identity;
  }

  get ended(): boolean {
    return this.#state === "ended";
  }

  settle(delivery: SqliteDelivery, settlement: Settlement): void {
    this.#holdings.settle(delivery, settlement);
    this.#wake();
  }

  checkpoint(delivery: SqliteDelivery, progress: Progress): Promise<void> {
    this.#wake();
    return this.#holdings.checkpoint(delivery, progress);
  }

  drained(): Promise<boolean> {
    return this.#db.read(() => this.#queue.isDrained(Date.now()));
  }

  async close(ms: number): Promise<void> {
    if (this.ended) return;
    const deadline = performance.now() + ms;
    this.#state = "closing";
    this.#holdings.handBack();
    this.#turn();
    while (this.#holdings.size > 0 && performance.now() < deadline) await sleep(5);
    this.end();
  }

  /** Stops at once. What is still held is taken over as from a dead worker. */
  end(): void {
    this.#state = "ended";
    this.#alarm.clear();
    this.#unsubscribe();
    this.#holdings.loseAll();
  }

  #wake(): void {
    // After a failure the alarm is set already, and trying sooner would only spin.
    if (!this.ended && this.#failingSince === undefined) this.#alarm.soon();
  }

  #turn(): void {
    let pause: number;
    try {
      pause = this.#work();
      this.#failingSince = undefined;
      if (this.#troubled) this.#receiver.trouble("connection");
      this.#troubled = false;
    } catch (error) {
      pause = this.#failed(error);
    }
    if (!this.ended) this.#alarm.after(pause);
  }

  /** Takes the write lock only if there is something to write. Returns the pause before the next turn. */
  #work(): number {
    const now = Date.now();
    const sweep = this.#sweepFindsLapsed(now);
    const renew = this.#holdings.size > 0 && Math.abs(now - this.#renewedAt) >= this.#leaseMs / 4;
    if (!sweep && !renew && !this.#holdings.hasWrites) {
      const hasRoom = this.#isTaking() && this.#holdings.size < this.#receiver.concurrency;
      const wait = hasRoom ? this.#queue.nextDue() - now : POLL_MS;
      if (wait > 0) return Math.min(wait, POLL_MS);
    }
    if (this.#holdings.size > 0 && now - this.#renewedAt > this.#leaseMs) this.#checkLease();
    this.#exchange(sweep);
    return 0;
  }

  #sweepFindsLapsed(now: number): boolean {
    if (!this.#isTaking() || performance.now() - this.#sweptAt < SWEEP_MS) return false;
    this.#db.verify();
    if (this.#lease.lapsed(now).length > 0) return true;
    this.#sweptAt = performance.now();
    return false;
  }

  /** Work that was lost is aborted at once, without waiting for the write lock. */
  #checkLease(): void {
    if (!this.#lease.exists()) this.#holdings.loseAll();
  }

  #exchange(sweep: boolean): void {
    const result = this.#db.writeNow(() => {
      if (this.#holdings.size > 0 && !this.#lease.exists()) return undefined;
      const now = Date.now();
      const stored = this.#holdings.store(now);
      const takeovers = sweep ? this.#lease.takeOver(now) : [];
      const room = this.#capacity(now, stored.settled.length) - stored.kept.length;
      const claims = room > 0 ? this.#queue.claim(room, now) : [];
      this.#lease.hold([...stored.kept, ...claims.map(({ id }) => id)], now);
      return { now, stored, takeovers, claims };
    });
    if (!result) {
      this.#holdings.loseAll();
      return;
    }
    this.#renewedAt = result.now;
    if (sweep) this.#sweptAt = performance.now();
    const deliveries = result.claims.map((claim) => new SqliteDelivery(claim, this));
    for (const delivery of deliveries) this.#holdings.add(delivery);
    this.#holdings.confirm(result.stored);
    for (const takeover of result.takeovers) this.#report(takeover);
    for (const delivery of deliveries) {
      // A handler may stop the worker, and `close` then hands the rest back.
      if (this.#isTaking()) this.#receiver.deliver(delivery);
    }
  }

  /** Claiming ahead halves the commits of quick work. Slow work is left for other workers to share. */
  #capacity(now: number, justSettled: number): number {
    if (!this.#isTaking()) return 0;
    const { concurrency } = this.#receiver;
    const ahead = now - this.#renewedAt < QUICK_MS ? Math.min(justSettled, concurrency) : 0;
    return concurrency + ahead;
  }

  #isTaking(): boolean {
    return this.#state === "open" && !this.#receiver.stopping.aborted;
  }

  /** Returns the pause before the next try. */
  #failed(error: unknown): number {
    if (!mayPass(error)) {
      this.end();
      this.#receiver.fail(explained(this.#db.path, error));
      return 0;
    }
    const busy = isBusy(error);
    const waited = performance.now() - (this.#failingSince ??= performance.now());
    if (!this.#troubled && (!busy || waited > QUIET_LOCK_MS)) {
      this.#troubled = true;
      this.#receiver.trouble("connection", explained(this.#db.path, error));
    }
    return busy ? pauseWhileBusy(waited) : PAUSE_AFTER_ERROR_MS;
  }

  #report({ pid, messages, gone }: Takeover): void {
    this.#log.warn(
      { queue: this.#queue.name, workerPid: pid, messages },
      `Took over the messages of a worker ${gone ? "that has ended" : "whose lease ran out"}.`,
    );
  }
}
