import { ignore } from "../base/maybe-async.js";
import { letterOf } from "../dead-letters/letter-of.js";
import { dispatch } from "../dispatch/dispatch.js";
import { identify } from "../dispatch/identify.js";
import { dead, type Outcome } from "../dispatch/outcome.js";
import type { Registry } from "../registry/registry.js";
import { Run, type DispatchDeps } from "../dispatch/run.js";
import type { Progress } from "../records/progress.js";
import { isTracing, traceMessage } from "../telemetry/tracing.js";
import type { Delivery, Receiver, Settlement } from "../transports/contract.js";
import type { Job } from "./job.js";
import { Jobs } from "./jobs.js";
import { Pauses } from "./pauses.js";
import { CRASHED, isKiller, stillSuspect, suspicion } from "./quarantine.js";
import { Scheduler } from "./scheduler.js";
import type { WorkerSettings } from "./settings.js";

/** Hears what becomes of jobs. None of these may throw. */
export interface JobObserver {
  /** A suspect is about to run. */
  alone(run: Run): void;
  /** Dispatch has ended, and the settlement is not yet stored. */
  ran(job: Job): void;
  settled(job: Job, settlement: Settlement): void;
  lost(job: Job): void;
  /** A fault in postroom itself. */
  broke(error: unknown): void;
}

const DONE: Settlement = { kind: "done" };

/** Takes each delivery through the scheduler and dispatch, and settles it. */
export class Processor {
  /** Replaced by a reload. A running message keeps the one that it started with. */
  registry: Registry;
  readonly #deps: DispatchDeps;
  readonly #observer: JobObserver;
  readonly #scheduler: Scheduler<Job>;
  readonly #pauses: Pauses;
  readonly #jobs = new Jobs();
  #isStopping = false;
  #onQuiet: (() => void) | undefined;
  #dispatching = 0;

  constructor(
    registry: Registry,
    deps: DispatchDeps,
    { concurrency, lease }: WorkerSettings,
    observer: JobObserver,
  ) {
    this.registry = registry;
    this.#deps = deps;
    this.#observer = observer;
    this.#pauses = new Pauses(lease);
    this.#scheduler = new Scheduler(concurrency, (job) => this.#start(job));
  }

  get running(): number {
    return this.#dispatching;
  }

  jobsIn(state: Job["state"]): Job[] {
    return this.#jobs.in(state);
  }

  get isIdle(): boolean {
    return this.#jobs.isEmpty && this.#dispatching === 0;
  }

  /** The part of a queue's receiver that is about single messages. */
  intake(queue: string): Pick<Receiver, "deliver" | "settled" | "lost"> {
    const line = this.#scheduler.openLine();
    return {
      deliver: (delivery) => {
        const suspect = suspicion(delivery);
        const job: Job = {
          delivery,
          queue,
          line,
          suspect,
          pauses: this.#pauses.count(),
          state: "waiting",
          hasSlot: false,
          run: undefined,
          outcome: undefined,
        };
        this.#jobs.add(job);
        if (this.#isStopping) this.#handBack(job);
        else this.#scheduler.add(line, job, suspect !== undefined);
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
    };
  }

  /** Starts nothing more, and hands back what has not started. Resolves once no user code is running. */
  stop(): Promise<void> {
    this.#isStopping = true;
    this.#scheduler.close();
    this.#pauses.close();
    for (const job of this.jobsIn("waiting")) if (job.state === "waiting") this.#handBack(job);
    return this.#dispatching === 0 ? Promise.resolve() : new Promise((resolve) => (this.#onQuiet = resolve));
  }

  abortAll(reason: Error): void {
    for (const job of this.jobsIn("running")) job.run?.abort(reason);
  }

  /** Gives up on code that is still running. */
  handBackAll(): void {
    for (const job of this.jobsIn("running")) if (job.state === "running") this.#handBack(job);
  }

  #start(job: Job): void {
    job.hasSlot = true;
    // Another worker may have run it meanwhile, and later messages of its key, before the transport can say so.
    if (job.state === "waiting" && job.pauses !== this.#pauses.count()) this.#handBack(job);
    if (job.state !== "waiting") {
      this.#release(job);
      return;
    }
    const { delivery, suspect } = job;
    const arrival = suspect
      ? { record: delivery.record, nativeId: delivery.nativeId, progress: suspect }
      : delivery;
    const run = new Run(this.registry, this.#deps, job.queue, arrival);
    job.state = "running";
    job.run = run;
    this.#dispatching++;
    (suspect ? this.#tryAlone(delivery, run, suspect) : traced(run)).then(
      (outcome) => this.#ended(job, run, outcome),
      (error: unknown) => this.#observer.broke(error),
    );
  }

  async #tryAlone(delivery: Delivery, run: Run, suspect: Progress): Promise<Outcome> {
    if (isKiller(suspect)) {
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
      this.#observer.ran(job);
      if (outcome.kind === "done") run.dropPayload();
      this.#settle(job, settlementOf(job, run, outcome));
    }
    if (--this.#dispatching === 0) this.#onQuiet?.();
    // A suspect stays alone until its note is gone, or the next one's crash would be blamed on it too.
    if (!job.suspect || job.state === "over") this.#release(job);
  }

  #handBack(job: Job): void {
    const progress = job.run?.ledger.progressAtNoCost() ?? job.suspect ?? job.delivery.progress;
    this.#settle(job, {
      kind: "retry",
      delay: 0,
      progress: job.suspect && progress ? stillSuspect(progress) : progress,
    });
  }

  #settle(job: Job, settlement: Settlement): void {
    job.state = "settling";
    job.delivery.settle(settlement);
  }

  #forget(delivery: Delivery): Job | undefined {
    const job = this.#jobs.remove(delivery);
    if (!job) return undefined;
    const wasSettling = job.state === "settling";
    job.state = "over";
    if (wasSettling) this.#release(job);
    return job;
  }

  #release(job: Job): void {
    if (!job.hasSlot) return;
    job.hasSlot = false;
    this.#scheduler.release(job.line);
  }
}

/** Always a promise, so that no transport is told of a settlement while it is still delivering. */
function traced(run: Run): Promise<Outcome> {
  return isTracing() ? traceMessage(run, async () => dispatch(run)) : Promise.resolve(dispatch(run));
}

function settlementOf({ delivery }: Job, run: Run, outcome: Outcome): Settlement {
  if (outcome.kind === "dead") return { kind: "dead", letter: letterOf(run, outcome, delivery.source) };
  return outcome.kind === "done" ? DONE : outcome;
}
