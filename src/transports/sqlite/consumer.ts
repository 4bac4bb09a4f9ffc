import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import type { Consumer, Receiver, TransportOptions } from "../contract.js";
import { TurnTimer } from "../turn-timer.js";
import { type Database, pauseWhileBusy } from "./database.js";
import { hasExpired, prune } from "./expiring.js";
import { InFlight, SqliteDelivery } from "./in-flight.js";
import { Lease, type Takeover } from "./lease.js";
import type { Queue } from "./queue.js";
import { explained, isBusy, isTemporary } from "./result-codes.js";
import { ChangeListener } from "./wake-up.js";

/** How often a consumer looks for dead workers. It must exceed every pause between two tries of a write. */
const SWEEP_MS = 500;
/** How often a consumer checks for expired entries. It checks again sooner if it found any. */
const PRUNE_MS = 10_000;
const PAUSE_AFTER_ERROR_MS = 200;
/** A lock that is held for longer than this is reported. */
const QUIET_LOCK_MS = 2000;
/** If commits follow each other within this time, the handlers count as fast. */
const QUICK_MS = 50;
const MAX_RESERVE = 1024;

/**
 * Runs as a loop. Each iteration makes at most one transaction, which stores settlements, renews the lease
 * and claims more.
 */
export class SqliteConsumer implements Consumer {
  readonly #db: Database;
  readonly #queue: Queue;
  readonly #receiver: Receiver;
  readonly #log: Logger;
  readonly #lease: Lease<SqliteDelivery>;
  readonly #leaseMs: number;
  readonly #inFlight: InFlight;
  readonly #timer = new TurnTimer(() => this.#turn());
  readonly #changes: ChangeListener;
  /**
   * Messages that are claimed but not yet delivered. While the worker parks or postpones messages as fast as they
   * arrive, they are claimed hundreds at a time. Otherwise a throttled backlog or a large batch would cost a disk
   * sync for every few messages. What is not delivered within `QUICK_MS` goes back to the queue.
   */
  #reserve: SqliteDelivery[] = [];
  #reservedAt = -Infinity;
  #parkedAtCommit = 0;
  #committedAt = -Infinity;
  /** When the lease was last renewed. Leases use the wall clock, so this does too. */
  #renewedAt = 0;
  #nextSweep = 0;
  #nextPrune = 0;
  #failingSince: number | undefined;
  #troubled = false;
  #state: "open" | "closing" | "ended" = "open";

  constructor(db: Database, queue: Queue, receiver: Receiver, options: TransportOptions) {
    const wake = (): void => this.#wake();
    this.#db = db;
    this.#queue = queue;
    this.#receiver = receiver;
    this.#log = options.log;
    this.#leaseMs = options.lease;
    this.#lease = new Lease(db, queue, options.lease);
    this.#inFlight = new InFlight({ db, queue, lease: this.#lease }, receiver, wake);
    this.#changes = new ChangeListener(db, queue.name, wake);
    receiver.onRoom(wake);
    wake();
  }

  get ended(): boolean {
    return this.#state === "ended";
  }

  drained(): Promise<boolean> {
    return this.#db.read(() => this.#queue.isDrained(Date.now()));
  }

  async close(ms: number): Promise<void> {
    if (this.ended) return;
    const deadline = performance.now() + ms;
    this.#state = "closing";
    this.#inFlight.handBack(this.#lease.messages());
    this.#turn();
    while (this.#lease.size > 0 && performance.now() < deadline) await sleep(5);
    this.end();
  }

  /** Stops at once. Other workers take over what it still holds, as from a dead worker. */
  end(): void {
    this.#state = "ended";
    this.#timer.clear();
    this.#changes.close();
    this.#loseAll();
  }

  #wake(): void {
    // After a failure the timer is set already, and trying sooner would only spin.
    if (!this.ended && this.#failingSince === undefined) this.#timer.soon();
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
    if (!this.ended) this.#timer.after(pause);
  }

  /** Takes the write lock only if there is something to write. Returns the pause before the next turn. */
  #work(): number {
    if (this.#hasFreshReserve() && this.#deliver(this.#room()) > 0) return 0;
    const now = Date.now();
    const sweep = this.#sweepFindsLapsed(now);
    const pause = sweep ? 0 : this.#idleTime(now);
    if (pause > 0) {
      this.#prune(now);
      return pause;
    }
    // Work that was lost is aborted at once, without waiting for the write lock.
    if (now - this.#renewedAt > this.#leaseMs && !this.#lease.isIntact()) this.#loseAll();
    this.#exchange(sweep);
    return 0;
  }

  /** Milliseconds until there may be something to write. */
  #idleTime(now: number): number {
    let pause = Math.min(this.#inFlight.nextWriteIn, this.#renewalIn(now));
    if (this.#reserve.length > 0) pause = Math.min(pause, this.#reservedAt + QUICK_MS - performance.now());
    if (pause <= 0) return 0;
    if (!this.#isTaking()) return Math.min(pause, SWEEP_MS);
    pause = Math.min(pause, Math.max(1, this.#nextSweep - performance.now()));
    if (this.#room() <= 0) return pause;
    pause = Math.min(pause, this.#queue.nextDue() - now);
    return pause <= 0 ? 0 : Math.min(pause, this.#changes.watch());
  }

  #renewalIn(now: number): number {
    return this.#lease.size > 0 ? this.#leaseMs / 4 - Math.abs(now - this.#renewedAt) : Infinity;
  }

  #sweepFindsLapsed(now: number): boolean {
    if (!this.#isTaking() || performance.now() < this.#nextSweep) return false;
    this.#db.verify();
    if (this.#lease.lapsed(now).length > 0) return true;
    this.#nextSweep = performance.now() + SWEEP_MS;
    return false;
  }

  #prune(now: number): void {
    if (!this.#isTaking() || performance.now() < this.#nextPrune) return;
    const found = hasExpired(this.#db, now);
    if (found) this.#db.writeNow(() => prune(this.#db, now));
    this.#nextPrune = performance.now() + (found ? QUICK_MS : PRUNE_MS);
  }

  #exchange(sweep: boolean): void {
    this.#changes.unwatch();
    if (!this.#hasFreshReserve()) this.#inFlight.handBack(this.#reserve.splice(0));
    const result = this.#db.writeNow(() => {
      if (!this.#lease.isIntact()) return undefined;
      const now = Date.now();
      const renewed = this.#lease.size === 0 || this.#renewalIn(now) <= 0;
      if (renewed && this.#lease.size > 0) this.#lease.renew(now);
      const stored = this.#inFlight.store(now);
      const takeovers = sweep ? this.#lease.takeOver(now) : [];
      const room = this.#roomAfter(stored.settled);
      const lacking = room - this.#reserve.length;
      const claims = lacking > 0 ? this.#queue.claim(lacking + this.#reserveSize(), now) : [];
      const claimed = claims.map((claim) => new SqliteDelivery(claim, this.#inFlight));
      const lease = this.#lease.write(stored.settled, claimed, now);
      return { now, renewed, stored, takeovers, room, claimed, lease };
    });
    if (!result) {
      this.#loseAll();
      return;
    }
    this.#committedAt = performance.now();
    if (result.renewed) this.#renewedAt = result.now;
    if (sweep) this.#nextSweep = this.#committedAt + SWEEP_MS;
    this.#lease.confirm(result.lease);
    if (result.claimed.length > 0) this.#reservedAt = this.#committedAt;
    this.#reserve = this.#reserve.concat(result.claimed);
    this.#inFlight.confirm(result.stored);
    this.#parkedAtCommit = this.#receiver.parked;
    for (const takeover of result.takeovers) this.#report(takeover);
    this.#deliver(result.room);
  }

  /** Gives the worker up to `count` messages from the reserve, and returns how many. */
  #deliver(count: number): number {
    if (count <= 0 || !this.#isTaking()) return 0;
    const deliveries = this.#reserve.splice(0, count);
    for (const delivery of deliveries) {
      // A handler may stop the worker, and `close` then hands the rest back.
      if (!this.#isTaking()) break;
      delivery.delivered = true;
      this.#receiver.deliver(delivery);
    }
    return deliveries.length;
  }

  /** How many more deliveries the worker can take before the next commit. */
  #room(): number {
    const { share, parked } = this.#receiver;
    return share + parked + this.#inFlight.postponed + this.#reserve.length - this.#lease.size;
  }

  /**
   * With fast handlers, claiming ahead halves the number of commits. With slow ones, the messages are left for
   * other workers.
   */
  #roomAfter(settled: readonly SqliteDelivery[]): number {
    if (!this.#isTaking()) return 0;
    const { share, parked } = this.#receiver;
    const ahead = this.#isQuick() ? Math.min(settled.filter((one) => one.delivered).length, share) : 0;
    return share + ahead + parked + settled.length + this.#reserve.length - this.#lease.size;
  }

  /**
   * How many extra messages to claim. It doubles with each commit, as long as at least `share` messages are
   * parked or postponed between commits.
   */
  #reserveSize(): number {
    const { share, parked } = this.#receiver;
    const passed = this.#inFlight.postponed + Math.max(0, parked - this.#parkedAtCommit);
    return passed >= share ? Math.min(2 * passed, MAX_RESERVE) : 0;
  }

  #hasFreshReserve(): boolean {
    return this.#reserve.length > 0 && this.#isTaking() && performance.now() - this.#reservedAt < QUICK_MS;
  }

  #isQuick(): boolean {
    return performance.now() - this.#committedAt < QUICK_MS;
  }

  #isTaking(): boolean {
    return this.#state === "open" && !this.#receiver.stopping.aborted;
  }

  #loseAll(): void {
    this.#reserve = [];
    this.#inFlight.loseAll();
  }

  /** Returns the pause before the next try. */
  #failed(error: unknown): number {
    if (!isTemporary(error)) {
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
