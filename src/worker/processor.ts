import { ignore } from "../base/maybe-async.js";
import { letterOf } from "../dead-letters/letter-of.js";
import type { Batches } from "../dispatch/batches.js";
import type { DispatchDeps } from "../dispatch/deps.js";
import { dispatch } from "../dispatch/dispatch.js";
import { identify } from "../dispatch/identify.js";
import { dead, type Outcome } from "../dispatch/outcome.js";
import { Run } from "../dispatch/run.js";
import type { Progress } from "../records/progress.js";
import type { Registry } from "../registry/registry.js";
import { allSteps } from "../registry/route.js";
import { isTracing, traceMessage } from "../telemetry/tracing.js";
import type { Delivery, Receiver, Settlement } from "../transports/contract.js";
import { EventLoop } from "./event-loop.js";
import { Job, type JobHost, Jobs, type Totals } from "./job.js";
import { CRASHED, hasCrashedTooOften, stillSuspect, suspicion } from "./quarantine.js";
import { type Line, Scheduler } from "./scheduler.js";
import type { WorkerSettings } from "./settings.js";

/** Receives the events in a job's life. None of these may throw. */
export interface JobObserver {
  /** A suspect is about to run. */
  alone(run: Run): void;
  /** Dispatch has ended, and the settlement is not yet stored. */
  ran(job: Job): void;
  settled(job: Job, settlement: Settlement): void;
  lost(job: Job): void;
  /** A bug in postroom itself. */
  broke(error: unknown): void;
}

const DONE: Settlement = { kind: "done" };

/** How many batches of each step may be held at once, beyond the bound on parked messages. */
const BATCHES_HELD = 4;

type Intake = Pick<Receiver, "deliver" | "settled" | "lost" | "share" | "parked" | "onRoom">;

/**
 * How many deliveries a queue may hold. Transports read it for every message, and V8 makes the getters of an object
 * literal slow.
 */
class Capacity {
  readonly #scheduler: Scheduler;
  readonly #line: Line;
  readonly #wantedForBatches: () => number;

  constructor(scheduler: Scheduler, line: Line, wantedForBatches: () => number) {
    this.#scheduler = scheduler;
    this.#line = line;
    this.#wantedForBatches = wantedForBatches;
  }

  get share(): number {
    return this.#scheduler.share(this.#line) + this.#wantedForBatches();
  }

  get parked(): number {
    return this.#line.parked;
  }
}

/** Takes each delivery through the scheduler and dispatch, and settles it. */
export class Processor implements JobHost {
  /** Replaced by a reload. A running message keeps the one that it started with. */
  registry: Registry;
  readonly scheduler: Scheduler;
  readonly loop: EventLoop;
  readonly parked = { count: 0, bytes: 0 };
  readonly batchRoom: number;
  readonly batches: Batches;
  isStopping = false;
  /** Messages that have started. */
  starts = 0;
  readonly #deps: DispatchDeps;
  readonly #observer: JobObserver;
  readonly #jobs = new Jobs();
  #onQuiet: (() => void) | undefined;
  #dispatching = 0;

  constructor(
    registry: Registry,
    deps: DispatchDeps & { readonly batches: Batches },
    { concurrency, lease }: WorkerSettings,
    observer: JobObserver,
  ) {
    this.registry = registry;
    this.#deps = deps;
    this.batches = deps.batches;
    this.#observer = observer;
    this.loop = new EventLoop(lease);
    this.scheduler = new Scheduler(concurrency, this.loop);
    const sizes = allSteps(registry.routes.values()).map(({ batch }) => batch?.size ?? 0);
    this.batchRoom = BATCHES_HELD * sizes.reduce((sum, size) => sum + size, 0);
  }

  /** Messages whose dispatch has not ended. */
  get running(): number {
    return this.#dispatching;
  }

  jobsIn(state: Job["state"]): Job[] {
    return this.#jobs.in(state);
  }

  /** Those that are in user code or in a batch, and not merely waiting to be admitted. */
  activeJobs(): Job[] {
    return this.jobsIn("running").filter(({ parkedFor }) => parkedFor !== "admission");
  }

  get isIdle(): boolean {
    return this.#jobs.isEmpty && this.#dispatching === 0;
  }

  /** The part of a queue's receiver that is about single messages. It has getters, so do not spread it. */
  intake(queue: string): Intake {
    const { scheduler, batches } = this;
    const line = scheduler.openLine();
    return Object.assign(new Capacity(scheduler, line, () => batches.wanted(queue)), {
      onRoom: (listener) => void (line.onRoom = listener),
      deliver: (delivery) => {
        const job = new Job(this, line, queue, delivery, suspicion(delivery));
        this.#jobs.add(job);
        if (this.isStopping) this.#handBack(job);
        else scheduler.add(line, job, job.isAlone);
      },
      settled: (delivery, settlement) => {
        const job = this.#forget(delivery);
        if (job) this.#observer.settled(job, settlement);
      },
      lost: (delivery) => {
        const job = this.#forget(delivery);
        if (!job) return;
        job.run?.abort(new Error("Another worker has taken this message over."));
        this.#observer.lost(job);
      },
    } satisfies Partial<Intake>);
  }

  /** Starts nothing more, and hands back what only waits. Resolves once no user code is running. */
  stop(): Promise<void> {
    this.isStopping = true;
    this.scheduler.close();
    this.batches.stopWaiting();
    for (const job of this.jobsIn("waiting")) if (job.state === "waiting") this.#handBack(job);
    const reason = new Error("The worker is shutting down.");
    for (const job of this.jobsIn("running")) if (job.parkedFor === "admission") this.#withdraw(job, reason);
    return this.#dispatching === 0 ? Promise.resolve() : new Promise((resolve) => (this.#onQuiet = resolve));
  }

  abortAll(reason: Error): void {
    for (const job of this.jobsIn("running")) job.run?.abort(reason);
  }

  /** Gives up on code that is still running. */
  handBackAll(): void {
    for (const job of this.jobsIn("running")) if (job.state === "running") this.#handBack(job);
    this.#deps.watchdog.abandon(new Error("The worker is shutting down."));
  }

  onFull(): void {
    this.batches.flush();
  }

  onStale(job: Job): void {
    this.#withdraw(job, new Error("This worker was paused for so long that it may have lost the message."));
  }

  start(job: Job): void {
    if (job.state === "waiting" && job.isStale) this.#handBack(job);
    if (job.state !== "waiting") {
      job.releaseSlot();
      return;
    }
    const { delivery, suspect } = job;
    const arrival = suspect
      ? { record: delivery.record, nativeId: delivery.nativeId, source: delivery.source, progress: suspect }
      : delivery;
    const run = new Run(this.registry, this.#deps, job.queue, arrival, job);
    job.state = "running";
    job.run = run;
    this.starts++;
    this.#dispatching++;
    (suspect ? this.#tryAlone(delivery, run, suspect) : traced(run)).then(
      (outcome) => this.#ended(job, run, outcome),
      (error: unknown) => this.#observer.broke(error),
    );
  }

  async #tryAlone(delivery: Delivery, run: Run, suspect: Progress): Promise<Outcome> {
    if (hasCrashedTooOften(suspect)) {
      identify(run);
      return dead(run, "crashed", CRASHED);
    }
    // It rejects only if the delivery is lost, and the run has then been aborted.
    await delivery.checkpoint(suspect).catch(ignore);
    if (run.aborted) return { kind: "retry", delay: 0, progress: suspect };
    this.#observer.alone(run);
    return traced(run);
  }

  #ended(job: Job, run: Run, outcome: Outcome): void {
    if (job.state === "running" && run.aborted && outcome.kind === "retry") {
      this.#handBack(job);
    } else if (job.state === "running") {
      job.outcome = outcome;
      job.tally = tallyOf(run, outcome);
      job.type = run.wireRoute?.type.name;
      this.#observer.ran(job);
      if (outcome.kind === "done") job.run = undefined;
      this.#settle(job, settlementOf(job, run, outcome));
      if (outcome.kind === "done") job.delivery.dropRecord?.();
    }
    if (--this.#dispatching === 0) this.#onQuiet?.();
    // Keep the slot until the crash marker is cleared in the store. Otherwise a crash in the next message
    // would also count against this one.
    if (!job.suspect || job.state === "over") job.releaseSlot();
  }

  #withdraw(job: Job, reason: Error): void {
    if (job.state !== "running") return;
    job.run?.abort(reason);
    this.#handBack(job);
  }

  /**
   * Returns the message to the queue with its progress so far: completed steps, used attempts, back-off and
   * final failures.
   */
  #handBack(job: Job): void {
    const ledger = job.run?.ledger;
    const progress = ledger?.progress() ?? job.suspect ?? job.delivery.progress;
    this.#settle(job, {
      kind: "retry",
      delay: ledger?.delay ?? 0,
      progress: job.suspect && progress ? stillSuspect(progress) : progress,
    });
  }

  #settle(job: Job, settlement: Settlement): void {
    job.state = "settling";
    job.countAs(undefined);
    job.delivery.settle(settlement);
  }

  #forget(delivery: Delivery): Job | undefined {
    const job = this.#jobs.remove(delivery);
    if (!job) return undefined;
    const wasSettling = job.state === "settling";
    job.state = "over";
    job.countAs(undefined);
    if (wasSettling) job.releaseSlot();
    return job;
  }
}

/** Always a promise, so that no transport is told of a settlement while it is still delivering. */
function traced(run: Run): Promise<Outcome> {
  return isTracing() ? traceMessage(run, async () => dispatch(run)) : Promise.resolve(dispatch(run));
}

function tallyOf(run: Run, outcome: Outcome): keyof Totals | undefined {
  if (outcome.kind === "done") return outcome.ignored ? "ignored" : "handled";
  if (outcome.kind === "retry") return run.ledger.newFailures.length > 0 ? "retried" : undefined;
  return "dead";
}

function settlementOf({ delivery, suspect }: Job, run: Run, outcome: Outcome): Settlement {
  if (outcome.kind === "dead") return { kind: "dead", letter: letterOf(run, outcome, delivery.source) };
  if (outcome.kind === "done") return DONE;
  // A crash suspect with a step that was held back has not been cleared yet.
  return suspect && run.ledger.wasHeldBack
    ? { ...outcome, progress: stillSuspect(outcome.progress) }
    : outcome;
}
