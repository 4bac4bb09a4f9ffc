import type { Logger } from "pino";
import { inCleanContext } from "../base/async-context.js";
import { atMost } from "../base/deadline.js";
import { describeError } from "../base/describe-error.js";
import type { Observation } from "../dispatch/deps.js";
import type { Run } from "../dispatch/run.js";
import type { Step } from "../registry/route.js";
import type { Letter } from "../records/letter.js";
import { maskLetter } from "../redaction/letter.js";
import { isTracing, traceStep } from "../telemetry/tracing.js";
import type { Settlement } from "../transports/contract.js";
import { FailureLog } from "./failure-log.js";
import type { Job, Totals } from "./job.js";
import type { Metrics } from "./metrics.js";
import type { JobObserver } from "./processor.js";
import type { WorkerSettings } from "./settings.js";

/** Turns what becomes of jobs into totals, log lines, metrics and calls of `onDead`. */
export class Reporter implements JobObserver {
  readonly totals: Totals = { handled: 0, ignored: 0, retried: 0, dead: 0 };
  /** Settlements of every kind that have taken effect. */
  confirmed = 0;
  metrics: Metrics | undefined;
  readonly broke: (error: unknown) => void;
  readonly #log: Logger;
  readonly #failures: FailureLog;
  readonly #onDead: WorkerSettings["onDead"];
  readonly #hooks = new Set<Promise<void>>();

  constructor({ log, onDead }: WorkerSettings, broke: (error: unknown) => void) {
    this.#log = log;
    this.#failures = new FailureLog(log);
    this.#onDead = onDead;
    this.broke = broke;
  }

  observe(step: Step, runs: readonly Run[]): Observation | undefined {
    const { metrics } = this;
    const span = isTracing() ? traceStep(step, runs) : undefined;
    if (!metrics) return span;
    const start = performance.now();
    return {
      within: (work) => (span ? span.within(work) : work()),
      end(result) {
        span?.end(result);
        metrics.stepEnded(step.label, result, performance.now() - start);
      },
    };
  }

  alone(run: Run): void {
    this.#failures.alone(run);
  }

  ran({ run, outcome }: Job): void {
    if (!run || !outcome || outcome.kind === "done") return;
    const givenUp = run.ledger.givenUp();
    for (const failure of run.ledger.newFailures) {
      // The line about the dead letter has this one's error.
      if (outcome.kind === "dead" && failure.step === outcome.step) continue;
      const isOver = outcome.kind === "dead" || givenUp.some(({ step }) => step === failure.step);
      this.#failures.stepFailed(run, failure, isOver ? undefined : outcome.delay);
    }
  }

  settled(job: Job, settlement: Settlement): void {
    this.confirmed++;
    if (job.tally) this.totals[job.tally]++;
    this.metrics?.settled(job);
    if (settlement.kind !== "dead" || !job.run) return;
    this.#failures.dead(job.run, settlement.letter);
    if (!this.#onDead) return;
    const { run } = job;
    const hook = inCleanContext(() => this.#callHook(run, settlement.letter)).then(
      () => void this.#hooks.delete(hook),
    );
    this.#hooks.add(hook);
  }

  lost({ run }: Job): void {
    if (run) this.#failures.lost(run);
  }

  /** The process is about to end under these. */
  abandoned(jobs: readonly Job[]): void {
    if (jobs.length > 0) this.#failures.abandoned(jobs.flatMap(({ run }) => run ?? []));
  }

  /** Waits up to `ms` for the calls of `onDead` that are under way. */
  async close(ms: number): Promise<void> {
    await atMost(ms, Promise.all(this.#hooks));
    this.#failures.flush();
    if (this.#hooks.size > 0)
      this.#log.warn({ calls: this.#hooks.size }, "onDead has not returned, and the worker waits no longer");
  }

  async #callHook(run: Run, letter: Letter): Promise<void> {
    try {
      await this.#onDead?.(maskLetter(letter));
    } catch (error) {
      this.#failures.hookFailed(run, describeError(error));
    }
  }
}
