import type { Outcome } from "../dispatch/outcome.js";
import type { Run } from "../dispatch/run.js";
import type { ParkReason, Slot } from "../dispatch/waiting.js";
import type { Progress } from "../records/progress.js";
import { byteLength } from "../records/record.js";
import type { Delivery } from "../transports/contract.js";
import type { EventLoop } from "./event-loop.js";
import type { Line, Scheduler, Task } from "./scheduler.js";

/**
 * Parked messages are bounded: no other worker can take them, and all of them become crash suspects if this
 * worker dies.
 */
const MOST_PARKED = 2000;
const MOST_PARKED_BYTES = 32 * 2 ** 20;

/** What the jobs of one worker share. */
export interface JobHost {
  readonly scheduler: Scheduler;
  readonly loop: EventLoop;
  readonly parked: { count: number; bytes: number };
  readonly isStopping: boolean;
  /** How many batch items may be parked beyond the usual bound. */
  readonly batchRoom: number;
  start(job: Job): void;
  /** So many messages are parked that the transport will deliver no more. */
  onFull(): void;
  /** The process was paused while the job was parked, so another worker may have run it. */
  onStale(job: Job): void;
}

/** What one run of a worker has done. */
export interface Totals {
  handled: number;
  /** Dropped by `onUnknown` or `onUnhandled`. */
  ignored: number;
  /** Failed attempts that were set to be tried again. */
  retried: number;
  dead: number;
}

/** A delivery, from its arrival at a worker until it is settled or lost. */
export class Job implements Task, Slot {
  readonly delivery: Delivery;
  readonly queue: string;
  /** Set if it must run alone. */
  readonly suspect: Progress | undefined;
  /** A job stays "running" while it is parked. */
  state: "waiting" | "running" | "settling" | "over" = "waiting";
  parkedFor: ParkReason | undefined;
  /** Dropped when the message is done, so that a slow settlement keeps no payload alive. */
  run: Run | undefined;
  /** Undefined for a delivery that is handed back. */
  outcome: Outcome | undefined;
  /** The registered name of its type, once it has an outcome. */
  type: string | undefined;
  /** Which total it adds to. One that only waited or was handed back adds to none. */
  tally: keyof Totals | undefined;
  older: Job | undefined;
  newer: Job | undefined;
  readonly #host: JobHost;
  readonly #line: Line;
  #freezes: number;
  #hasSlot = false;
  /** Which of its line's counts it is in. */
  #countedAs: "held" | "parked" | undefined;

  constructor(host: JobHost, line: Line, queue: string, delivery: Delivery, suspect: Progress | undefined) {
    this.#host = host;
    this.#line = line;
    this.queue = queue;
    this.delivery = delivery;
    this.suspect = suspect;
    this.#freezes = host.loop.freezes;
    this.countAs("held");
  }

  /**
   * True if another worker may have run this message, and later ones of its key, before the transport has
   * reported the loss.
   */
  get isStale(): boolean {
    return this.#freezes !== this.#host.loop.freezes;
  }

  get isAlone(): boolean {
    return this.suspect !== undefined;
  }

  get canPark(): boolean {
    const { parked, isStopping } = this.#host;
    return !this.isAlone && !isStopping && parked.count < MOST_PARKED && parked.bytes < MOST_PARKED_BYTES;
  }

  start(): void {
    this.#hasSlot = true;
    this.#host.start(this);
  }

  async park(reason: ParkReason, until: PromiseLike<unknown>): Promise<void> {
    const { parked, loop, batchRoom } = this.#host;
    const bytes = byteLength(this.delivery.record.body);
    this.parkedFor = reason;
    this.#freezes = loop.freezes;
    parked.count++;
    parked.bytes += bytes;
    const hasRoom = parked.count <= MOST_PARKED + batchRoom && parked.bytes <= 2 * MOST_PARKED_BYTES;
    if (!hasRoom) this.#host.onFull();
    else if (this.state === "running") this.countAs("parked");
    this.releaseSlot();

    await until;
    if (this.run && !this.run.aborted) await this.#resume(this.run);
    parked.count--;
    parked.bytes -= bytes;
    if (this.state === "running") this.countAs("held");
    if (reason === "admission" && this.state === "running" && this.isStale) this.#host.onStale(this);
    this.parkedFor = undefined;
  }

  async borrow(): Promise<() => void> {
    const { scheduler } = this.#host;
    if (this.isAlone) return () => undefined;
    await scheduler.resume(this.#line);
    let isReleased = false;
    return () => {
      if (!isReleased) scheduler.release(this.#line);
      isReleased = true;
    };
  }

  nextTurn(): Promise<void> | undefined {
    return this.#host.loop.nextTurn();
  }

  releaseSlot(): void {
    if (!this.#hasSlot) return;
    this.#hasSlot = false;
    this.#host.scheduler.release(this.#line);
  }

  countAs(count: "held" | "parked" | undefined): void {
    const before = this.#countedAs;
    const line = this.#line;
    if (before === count) return;
    this.#countedAs = count;
    if (before === "parked") line.parked--;
    if (before === "held" || count === "held") this.#host.scheduler.hold(line, count === "held" ? 1 : -1);
    if (count !== "parked") return;
    line.parked++;
    line.onRoom();
  }

  /** Takes a slot again. An aborted message only records its result, and must not wait behind work that hangs. */
  #resume(run: Run): Promise<void> {
    const { scheduler } = this.#host;
    return new Promise((resolve) => {
      run.onAbort = resolve;
      void scheduler.resume(this.#line).then(() => {
        if (run.aborted) scheduler.release(this.#line);
        else this.#hasSlot = true;
        resolve();
      });
    });
  }
}

const JOB = Symbol("job");

type Linked = Delivery & { [JOB]?: Job | undefined };

/**
 * A worker's jobs by their delivery, oldest first. Not a Map: under this much turnover its discarded tables
 * keep settled messages alive until a full collection, which costs both time and memory.
 */
export class Jobs {
  #newest: Job | undefined;

  get isEmpty(): boolean {
    return this.#newest === undefined;
  }

  add(job: Job): void {
    job.older = this.#newest;
    if (job.older) job.older.newer = job;
    this.#newest = (job.delivery as Linked)[JOB] = job;
  }

  /** Undefined if it was removed before. */
  remove(delivery: Linked): Job | undefined {
    const job = delivery[JOB];
    if (!job) return undefined;
    const { older, newer } = job;
    if (older) older.newer = newer;
    if (newer) newer.older = older;
    else this.#newest = older;
    delivery[JOB] = job.older = job.newer = undefined;
    return job;
  }

  in(state: Job["state"]): Job[] {
    const jobs: Job[] = [];
    for (let job = this.#newest; job; job = job.older) if (job.state === state) jobs.push(job);
    return jobs.reverse();
  }
}
