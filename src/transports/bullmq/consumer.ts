import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { withDeadline } from "../../base/deadline.js";
import type { Progress } from "../../records/progress.js";
import type { Consumer, Settlement } from "../contract.js";
import { keepTrying } from "../keep-trying.js";
import type { Address } from "./address.js";
import { type Change, type Claim, type ClaimOwner, HAND_BACK, JobDelivery, REMOVE } from "./claim.js";
import {
  Exchange,
  type PendingChange,
  PrefetchLimit,
  RefusedChanges,
  type Reply,
  takeBatch,
} from "./exchange.js";
import { jobSize } from "./job-format.js";
import { DRAINED } from "./lua/queue.js";
import { OverruledOptions } from "./overruled-options.js";
import { addNextRepeat, repeats } from "./repeats.js";
import { type ConsumerContext, Maintenance } from "./maintenance.js";
import { WakeListener } from "./wake-listener.js";

/**
 * BullMQ's Worker fails a job that stalls twice. postroom ignores this mark and applies its own crash
 * handling.
 */
const STALLED_TOO_OFTEN = "job stalled more than allowable limit";

/** How often an idle consumer polls if its producers do not wake it, as BullMQ 4 does not. */
const OLD_PRODUCER_POLL_MS = 100;

/**
 * Reads one queue. One exchange is in flight at a time, and carries all changes that accumulated meanwhile.
 */
export class BullmqConsumer implements Consumer, ClaimOwner {
  readonly queue: string;
  readonly #context: ConsumerContext;
  readonly #exchange: Exchange;
  readonly #wakeListener: WakeListener;
  readonly #maintenance: Maintenance;
  readonly #prefetch = new PrefetchLimit();
  readonly #overruled: OverruledOptions;
  readonly #refused: RefusedChanges;
  readonly #closed = new AbortController();
  readonly #held = new Map<string, Claim>();
  readonly #pending: PendingChange[] = [];
  #mayHaveJobs = true;
  #running = false;
  #taking = true;
  #sawPlainJob = false;

  constructor(address: Address, context: ConsumerContext) {
    this.queue = context.keys.name;
    this.#context = context;
    this.#exchange = new Exchange(context.connection, context.keys, context.lease);
    this.#overruled = new OverruledOptions(context.log, this.queue);
    this.#refused = new RefusedChanges(context.receiver, this.#closed.signal, (change) =>
      this.#submit(change),
    );
    this.#wakeListener = new WakeListener(address, context.keys, () => this.#poll());
    this.#maintenance = new Maintenance(context, {
      claims: () => this.claims(),
      lose: (claim) => this.#lose(claim),
      poll: () => this.#poll(),
    });
    context.receiver.onRoom(() => void this.#run());
    this.#poll();
  }

  claims(): Claim[] {
    return [...this.#held.values()];
  }

  async drained(): Promise<boolean> {
    return (await this.#context.connection.script(DRAINED, this.#context.keys)) === 1;
  }

  checkpoint(claim: Claim, progress: Progress): Promise<void> {
    return new Promise((resolve, reject) => {
      const ended = (stored: boolean): void =>
        stored ? resolve() : reject(new Error(`The lock on job ${claim.job.id} was lost.`));
      this.#submit({ claim, change: claim.checkpoint(progress), ended });
    });
  }

  settle(claim: Claim, settlement: Settlement): void {
    if (claim.ending || !claim.delivered) return;
    claim.delivered.settlement = settlement;
    this.#overruled.check(claim, claim.delivered.delivery, settlement);
    this.#end(claim, claim.settle(settlement));
  }

  async close(ms: number): Promise<void> {
    this.#taking = false;
    this.#wakeListener.close();
    for (const claim of this.#held.values()) this.#end(claim, HAND_BACK);
    // Past the deadline the locks run out, and another worker takes the jobs.
    await withDeadline(this.#flushed(), ms, "Redis did not answer.").catch(() => undefined);
    this.abandon();
  }

  /** Releases everything immediately, without storing pending changes. */
  abandon(): void {
    this.#taking = false;
    this.#closed.abort();
    this.#maintenance.stop();
    this.#wakeListener.close();
    this.#context.connection.close();
    this.#held.clear();
    for (const { ended } of this.#pending.splice(0)) ended?.(false);
  }

  async #flushed(): Promise<void> {
    while (this.#running || this.#held.size > 0) await sleep(5, undefined, { signal: this.#closed.signal });
    await this.#exchange.deleteReceipt();
  }

  #wantsJobs(): boolean {
    return this.#taking && !this.#context.receiver.stopping.aborted;
  }

  /** How many more jobs to claim, once `ending` of those held are gone. */
  #room(ending = 0): number {
    const { share, parked } = this.#context.receiver;
    return this.#wantsJobs()
      ? Math.max(this.#prefetch.limit(share) + parked - this.#held.size + ending, 0)
      : 0;
  }

  #poll(): boolean {
    this.#mayHaveJobs = true;
    void this.#run();
    return this.#room() > 0;
  }

  #end(claim: Claim, change: Change): void {
    if (claim.ending) return;
    claim.ending = true;
    this.#submit({ claim, change });
  }

  #submit(pending: PendingChange): void {
    if (this.#holds(pending.claim)) {
      this.#pending.push(pending);
      if (!this.#running) void this.#run();
    } else {
      this.#refused.forget(pending);
      pending.ended?.(false);
    }
  }

  #holds(claim: Claim): boolean {
    return this.#held.get(claim.job.id) === claim;
  }

  #lose(claim: Claim): void {
    if (!this.#holds(claim)) return;
    this.#held.delete(claim.job.id);
    if (claim.delivered) this.#context.receiver.lost(claim.delivered.delivery);
  }

  async #run(): Promise<void> {
    if (this.#running) return;
    this.#running = true;
    try {
      for (let claimed: Reply["jobs"] = []; ;) {
        // Handlers that end in this turn of the event loop then share the exchange.
        const turn = nextTurn();
        // Deliver only after the next request is sent, so that Redis works on one batch while the handlers
        // run the other.
        if (claimed.length > 0) setImmediate(this.#acceptAll, claimed);
        await turn;
        if (this.#pending.length === 0 && !(this.#mayHaveJobs && this.#room() > 0)) return;
        claimed = await this.#exchangeOnce();
      }
    } catch (error) {
      this.#fail(error);
    } finally {
      this.#running = false;
    }
  }

  #fail(error: unknown): void {
    if (this.#closed.signal.aborted) return;
    this.#taking = false;
    this.#context.receiver.fail(error);
  }

  /** Resolves with the jobs that it claimed. */
  async #exchangeOnce(): Promise<Reply["jobs"]> {
    const { receiver } = this.#context;
    const batch = takeBatch(this.#pending, this.#exchange.claimed - 4 * receiver.share);
    const ending = batch.changes.filter(({ claim, ended }) => !ended && this.#holds(claim)).length;
    this.#prefetch.count(ending);
    this.#mayHaveJobs = false;
    try {
      const wanted = (): number => Math.min(this.#room(ending), receiver.share);
      const reply = await this.#persist(() => this.#exchange.run(batch, wanted()));
      if (this.#closed.signal.aborted) return [];
      for (const [at, pending] of batch.changes.entries())
        this.#conclude(pending, reply.results[at] ?? "lost");
      for (const { claim } of reply.jobs) this.#hold(claim);
      if (reply.wait === 0) this.#mayHaveJobs = true;
      else if (this.#wantsJobs()) this.#wakeListener.listen(this.#idleMs(reply));
      return reply.jobs;
    } finally {
      if (this.#closed.signal.aborted) for (const { ended } of batch.changes) ended?.(false);
    }
  }

  /** Older releases of BullMQ do not store their version, so there a plain job is the only sign of one. */
  #idleMs({ wait, bullmqVersion = 0 }: Reply): number {
    const hasOldProducers = bullmqVersion === 0 ? this.#sawPlainJob : bullmqVersion < 5;
    return hasOldProducers && (wait < 0 || wait > OLD_PRODUCER_POLL_MS) ? OLD_PRODUCER_POLL_MS : wait;
  }

  #persist<T>(work: () => Promise<T>): Promise<T> {
    return keepTrying(this.#context.receiver, "connection", this.#closed.signal, work);
  }

  #conclude(pending: PendingChange, result: string): void {
    const { claim, ended } = pending;
    if (result !== "" && result !== "lost") {
      this.#refused.retry(pending, result);
      return;
    }
    this.#refused.forget(pending);
    if (result === "lost") this.#lose(claim);
    if (ended) ended(this.#holds(claim));
    else if (this.#holds(claim)) {
      this.#held.delete(claim.job.id);
      const { delivered } = claim;
      if (delivered?.settlement) this.#context.receiver.settled(delivered.delivery, delivered.settlement);
    }
  }

  #hold(claim: Claim): void {
    const { id } = claim.job;
    // This worker lost the job without noticing, and has now claimed it anew.
    const earlier = this.#held.get(id);
    if (earlier) this.#lose(earlier);
    this.#held.set(id, claim);
    if (claim.options.postroom === undefined) this.#sawPlainJob = true;
  }

  readonly #acceptAll = (jobs: Reply["jobs"]): void => {
    for (const { claim, data } of jobs) this.#accept(claim, data);
  };

  #accept(claim: Claim, data: Buffer): void {
    if (!repeats(claim) || !this.#wantsJobs()) {
      this.#deliver(claim, data);
      return;
    }
    this.#persist(() => addNextRepeat(this.#context, claim)).then(
      () => this.#deliver(claim, data),
      (error: unknown) => this.#fail(error),
    );
  }

  #deliver(claim: Claim, data: Buffer): void {
    const { id, empty, doomed } = claim.job;
    const { log, receiver } = this.#context;
    if (!this.#holds(claim) || claim.ending) return;
    if (!this.#wantsJobs()) {
      this.#end(claim, HAND_BACK);
    } else if (empty) {
      log.warn({ queue: this.queue, job: id }, "A job's data is gone from Redis: it was deleted or evicted.");
      this.#end(claim, REMOVE);
    } else if (doomed !== undefined && doomed !== STALLED_TOO_OFTEN) {
      log.warn({ queue: this.queue, job: id }, `A job fails without running, as its flow asks: ${doomed}.`);
      this.#end(claim, claim.fail(doomed));
    } else {
      try {
        if (claim.job.starts === "1") claim.sendAllowance = jobSize(data.length);
        claim.delivered = { delivery: new JobDelivery(this, claim, data) };
        receiver.deliver(claim.delivered.delivery);
      } catch (error) {
        this.#end(claim, HAND_BACK);
        this.#fail(error);
      }
    }
  }
}
