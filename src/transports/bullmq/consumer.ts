import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { withDeadline } from "../../base/deadline.js";
import type { Progress } from "../../records/progress.js";
import type { Consumer, Settlement } from "../contract.js";
import { keepTrying } from "../keep-trying.js";
import type { Address } from "./address.js";
import { type Change, type Claim, type ClaimOwner, HAND_BACK, JobDelivery, REMOVE } from "./claim.js";
import { Doorbell } from "./doorbell.js";
import { Exchange, type PendingChange, type Reply, takeBatch } from "./exchange.js";
import { DRAINED } from "./lua/queue.js";
import { Pace } from "./pace.js";
import { Refusals } from "./refusals.js";
import { scheduleNext } from "./schedulers.js";
import { type Reading, Upkeep } from "./upkeep.js";

/** A plain Worker dooms a job that stalls twice. Here that is the worker's decision. */
const STALLED_TOO_OFTEN = "job stalled more than allowable limit";

/** Reads one queue. One exchange is in flight at a time, and carries all that has piled up meanwhile. */
export class BullmqConsumer implements Consumer, ClaimOwner {
  readonly queue: string;
  readonly #reading: Reading;
  readonly #exchange: Exchange;
  readonly #doorbell: Doorbell;
  readonly #upkeep: Upkeep;
  readonly #pace: Pace;
  readonly #refusals: Refusals;
  readonly #closed = new AbortController();
  readonly #held = new Map<string, Claim>();
  readonly #pending: PendingChange[] = [];
  #mayHaveJobs = true;
  #running = false;
  #taking = true;

  constructor(address: Address, reading: Reading) {
    this.queue = reading.keys.name;
    this.#reading = reading;
    this.#exchange = new Exchange(reading.connection, reading.keys, reading.lease);
    this.#pace = new Pace(reading.receiver.concurrency);
    this.#refusals = new Refusals(reading.receiver, this.#closed.signal, (change) => this.#submit(change));
    this.#doorbell = new Doorbell(address, reading.keys, () => this.#poll());
    this.#upkeep = new Upkeep(reading, {
      claims: () => [...this.#held.values()],
      lose: (claim) => this.#lose(claim),
      poll: () => this.#poll(),
    });
    this.#poll();
  }

  async drained(): Promise<boolean> {
    return (await this.#reading.connection.script(DRAINED, this.#reading.keys)) === 1;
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
    this.#end(claim, claim.settle(settlement));
  }

  async close(ms: number): Promise<void> {
    this.#taking = false;
    this.#doorbell.close();
    for (const claim of this.#held.values()) this.#end(claim, HAND_BACK);
    // Past the deadline the locks run out, and another worker takes the jobs.
    await withDeadline(this.#flushed(), ms, "Redis did not answer.").catch(() => undefined);
    this.abandon();
  }

  /** Lets go of everything at once. */
  abandon(): void {
    this.#taking = false;
    this.#closed.abort();
    this.#upkeep.stop();
    this.#doorbell.close();
    this.#reading.connection.close();
    this.#held.clear();
    for (const { ended } of this.#pending.splice(0)) ended?.(false);
  }

  async #flushed(): Promise<void> {
    while (this.#running || this.#held.size > 0) await sleep(5, undefined, { signal: this.#closed.signal });
    await this.#exchange.deleteReceipt();
  }

  #wantsJobs(): boolean {
    return this.#taking && !this.#reading.receiver.stopping.aborted;
  }

  /** How many more jobs to claim, once `ending` of those held are gone. */
  #room(ending = 0): number {
    return this.#wantsJobs() ? Math.max(this.#pace.limit() - this.#held.size + ending, 0) : 0;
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
      this.#refusals.forget(pending);
      pending.ended?.(false);
    }
  }

  #holds(claim: Claim): boolean {
    return this.#held.get(claim.job.id) === claim;
  }

  #lose(claim: Claim): void {
    if (!this.#holds(claim)) return;
    this.#held.delete(claim.job.id);
    if (claim.delivered) this.#reading.receiver.lost(claim.delivered.delivery);
  }

  async #run(): Promise<void> {
    if (this.#running) return;
    this.#running = true;
    try {
      for (let claimed: Reply["jobs"] = []; ;) {
        // Handlers that end in this turn of the event loop then share the exchange.
        const turn = nextTurn();
        // Only once that is on its way, so that Redis works on one batch while the handlers run the other.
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
    this.#reading.receiver.fail(error);
  }

  /** Resolves with the jobs that it claimed. */
  async #exchangeOnce(): Promise<Reply["jobs"]> {
    const batch = takeBatch(this.#pending);
    const ending = batch.changes.filter(({ claim, ended }) => !ended && this.#holds(claim)).length;
    this.#pace.count(ending);
    this.#mayHaveJobs = false;
    try {
      const wanted = (): number => Math.min(this.#room(ending), this.#reading.receiver.concurrency);
      const reply = await this.#persist(() => this.#exchange.run(batch, wanted()));
      if (this.#closed.signal.aborted) return [];
      for (const [at, pending] of batch.changes.entries())
        this.#conclude(pending, reply.results[at] ?? "lost");
      for (const { claim } of reply.jobs) this.#hold(claim);
      if (reply.wait === 0) this.#mayHaveJobs = true;
      else if (this.#wantsJobs()) this.#doorbell.listen(reply.wait);
      return reply.jobs;
    } finally {
      if (this.#closed.signal.aborted) for (const { ended } of batch.changes) ended?.(false);
    }
  }

  #persist<T>(work: () => Promise<T>): Promise<T> {
    return keepTrying(this.#reading.receiver, "connection", this.#closed.signal, work);
  }

  #conclude(pending: PendingChange, result: string): void {
    const { claim, ended } = pending;
    if (result !== "" && result !== "lost") {
      this.#refusals.retry(pending, result);
      return;
    }
    this.#refusals.forget(pending);
    if (result === "lost") this.#lose(claim);
    if (ended) ended(this.#holds(claim));
    else if (this.#holds(claim)) {
      this.#held.delete(claim.job.id);
      const { delivered } = claim;
      if (delivered?.settlement) this.#reading.receiver.settled(delivered.delivery, delivered.settlement);
    }
  }

  #hold(claim: Claim): void {
    const { id } = claim.job;
    // This worker lost the job without noticing, and has now claimed it anew.
    const earlier = this.#held.get(id);
    if (earlier) this.#lose(earlier);
    this.#held.set(id, claim);
  }

  readonly #acceptAll = (jobs: Reply["jobs"]): void => {
    for (const { claim, data } of jobs) this.#accept(claim, data);
  };

  #accept(claim: Claim, data: Buffer): void {
    const { scheduler } = claim.job;
    if (scheduler === undefined || !this.#wantsJobs()) {
      this.#deliver(claim, data);
      return;
    }
    this.#persist(() => scheduleNext(this.#reading, claim, scheduler)).then(
      () => this.#deliver(claim, data),
      (error: unknown) => this.#fail(error),
    );
  }

  #deliver(claim: Claim, data: Buffer): void {
    const { id, empty, doomed } = claim.job;
    const { log, receiver } = this.#reading;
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
        claim.delivered = { delivery: new JobDelivery(this, claim, data) };
        receiver.deliver(claim.delivered.delivery);
      } catch (error) {
        this.#end(claim, HAND_BACK);
        this.#fail(error);
      }
    }
  }
}
