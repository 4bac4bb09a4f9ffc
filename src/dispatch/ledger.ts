import { backOff } from "../base/back-off.js";
import { describeError, type ErrorInfo } from "../base/describe-error.js";
import { isPermanent, requestedDelay } from "../define/errors.js";
import type { Failure } from "../records/letter.js";
import type { Progress, StepProgress } from "../records/progress.js";
import type { ReplayInfo } from "../records/record.js";
import { withoutOwnFrames } from "./own-frames.js";
import type { RetryPolicy } from "../registry/retry.js";

/** Something that failed in this delivery. */
export interface StepFailure {
  readonly step: string | null;
  readonly error: ErrorInfo;
}

const NONE: readonly never[] = Object.freeze([]);

const NOT_KEPT: ErrorInfo = {
  name: "Error",
  message:
    "The step gave up in an earlier attempt, and there was no room to keep its error. See the worker's log.",
  stack: "",
};

/** Which steps of a message have completed or failed, in earlier deliveries and in this one. */
export class Ledger {
  /** Nothing has happened to the message before, so there is nothing to look up. */
  readonly fresh: boolean;
  readonly attempt: number;
  newFailures: readonly StepFailure[] = NONE;
  /** Set if some step is to run again: the longest delay that any of them needs. */
  delay: number | undefined;

  readonly #before: Progress | undefined;
  readonly #completedBefore: ReadonlySet<string> | undefined;
  #completedNow: string[] | undefined;
  #failures: Map<string | null, StepProgress> | undefined;

  constructor(progress: Progress | undefined, replay: ReplayInfo | undefined) {
    this.fresh = progress === undefined && replay === undefined;
    this.attempt = (progress?.attempts ?? 0) + 1;
    this.#before = progress;
    if (this.fresh) return;
    this.#completedBefore = new Set([...(replay?.completed ?? NONE), ...(progress?.completed ?? NONE)]);
    this.#failures = new Map(progress?.failures.map((failure) => [failure.step, failure]));
  }

  get completed(): string[] {
    return [...(this.#completedBefore ?? NONE), ...(this.#completedNow ?? NONE)];
  }

  /** It completed or gave up in an earlier delivery. */
  isFinished(step: string): boolean {
    return this.#completedBefore?.has(step) === true || this.#failures?.get(step)?.gaveUp !== undefined;
  }

  /** It said yes in an earlier delivery, and is not asked again. */
  isTaken(step: string): boolean {
    return this.#failures?.get(step)?.taken === true;
  }

  complete(step: string): void {
    if (this.#completedNow) this.#completedNow.push(step);
    else this.#completedNow = [step];
    this.#failures?.delete(step);
  }

  /** Spends one of the step's attempts. `taken` is false if its `canHandle` was what threw. */
  fail(step: string | null, thrown: unknown, policy: RetryPolicy, taken: boolean): void {
    const failures = (this.#failures ??= new Map<string | null, StepProgress>());
    const attempts = (failures.get(step)?.attempts ?? 0) + 1;
    const error = withoutOwnFrames(describeError(thrown));
    this.newFailures = [...this.newFailures, { step, error }];
    const gaveUp = isPermanent(thrown) ? "rejected" : attempts >= policy.attempts ? "failed" : undefined;
    failures.set(
      step,
      gaveUp ? { step, attempts, gaveUp, error } : { step, attempts, ...(taken && { taken }) },
    );
    if (!gaveUp) this.postpone(requestedDelay(thrown) ?? backOff(policy, attempts));
  }

  /** Asks for another delivery, at no cost in attempts. */
  postpone(delay: number): void {
    this.delay = Math.ceil(Math.max(this.delay ?? 0, delay));
  }

  /** The steps that may not try again. */
  givenUp(): readonly Failure[] {
    if (!this.#failures) return NONE;
    return [...this.#failures.values()].flatMap(({ step, gaveUp, error = NOT_KEPT, attempts }) =>
      gaveUp ? [{ step, reason: gaveUp, error, attempts }] : [],
    );
  }

  /** What the next attempt must know. */
  progress(): Progress {
    const attempts = this.newFailures.length > 0 ? this.attempt : this.attempt - 1;
    return this.#progress(attempts, [...(this.#failures?.values() ?? NONE)]);
  }

  /** For a delivery that was cut short: what completed counts, and what failed does not. */
  progressAtNoCost(): Progress {
    const failures = this.#before?.failures.filter(({ step }) => this.#failures?.has(step)) ?? NONE;
    return this.#progress(this.attempt - 1, failures);
  }

  #progress(attempts: number, failures: readonly StepProgress[]): Progress {
    const crashes = this.#before?.crashes;
    return { attempts, completed: this.completed, failures, ...(crashes !== undefined && { crashes }) };
  }
}
