import { backOff } from "../base/back-off.js";
import { describeError, type ErrorInfo } from "../base/describe-error.js";
import { deferralOf, isPermanent, requestedDelay } from "../define/errors.js";
import type { Failure } from "../records/letter.js";
import type { Progress, StepProgress } from "../records/progress.js";
import type { ReplayInfo } from "../records/record.js";
import type { RetryPolicy } from "../registry/retry.js";
import type { Step } from "../registry/route.js";
import { withoutOwnFrames } from "./own-frames.js";
import { MustWait, type Ticket, type Wait, WaitList } from "./waiting.js";

/** The result of offering a message to a step. */
export type StepResult =
  | { readonly kind: "declined" }
  | { readonly kind: "completed" }
  | { readonly kind: "failed"; readonly error: unknown }
  | Wait;

export const DECLINED: StepResult = { kind: "declined" };
export const COMPLETED: StepResult = { kind: "completed" };

/** A step, or with a null name the code before any step, such as a validator. */
type Subject = Step | { readonly name: null; readonly retry: RetryPolicy };

/** Something that failed in this delivery. */
export interface StepFailure {
  readonly step: string | null;
  readonly error: ErrorInfo;
}

type ErrorRewrite = (error: ErrorInfo) => ErrorInfo;

const NONE: readonly never[] = Object.freeze([]);

const NOT_KEPT: ErrorInfo = {
  name: "Error",
  message:
    "The step gave up in an earlier attempt, and there was no room to keep its error. See the worker's log.",
  stack: "",
};

/** A thrown error is a failure, unless it is a deferral that the step is still allowed. */
export function resultOfError(ledger: Ledger, { name, retry }: Subject, error: unknown): StepResult {
  const wait = MustWait.waitIn(error);
  if (wait) return wait;
  const deferral = deferralOf(error);
  if (!deferral || ledger.deferredFor(name) >= retry.maxDeferral) return { kind: "failed", error };
  return { kind: "wait", delay: deferral.delay ?? backOff(retry, 1), isDeferral: true };
}

/** The result of each step of a message, from earlier deliveries and from this one. */
export class Ledger {
  /** Nothing has happened to the message before this delivery. */
  readonly fresh: boolean;
  readonly attempt: number;
  newFailures: readonly StepFailure[] = NONE;
  /** Set if the message must go back to its queue: the longest delay that any step needs. */
  delay: number | undefined;
  /** The steps that wait with a ticket, for which the message can be parked. */
  waits: Map<Step, Wait> | undefined;
  /** A step was kept from running, as by a breaker or a throttle. */
  wasHeldBack = false;
  /** From 0 to 1. Messages that are to be retried together have the same. */
  jitter: number | undefined;

  readonly #crashes: number | undefined;
  readonly #completedBefore: ReadonlySet<string> | undefined;
  #completedNow: string[] | undefined;
  /** The steps that have failed or waited, and have not completed since. */
  #open: Map<string | null, StepProgress> | undefined;
  /** The steps that have a place in the line of a throttle and key, each with the steps that wait behind it. */
  #leaders: Map<Subject, { readonly line: string; readonly followers: WaitList }> | undefined;

  constructor(progress: Progress | undefined, replay: ReplayInfo | undefined) {
    this.fresh = progress === undefined && replay === undefined;
    this.attempt = (progress?.attempts ?? 0) + 1;
    if (this.fresh) return;
    this.#crashes = progress?.crashes;
    this.#completedBefore = new Set([...(replay?.completed ?? NONE), ...(progress?.completed ?? NONE)]);
    this.#open = new Map(progress?.failures.map((failure) => [failure.step, failure]));
  }

  get completed(): string[] {
    return [...(this.#completedBefore ?? NONE), ...(this.#completedNow ?? NONE)];
  }

  /** The steps that took the message and are to run again. */
  get taken(): string[] {
    return [...(this.#open?.values() ?? NONE)].flatMap(({ step, taken }) => (taken ? (step ?? []) : []));
  }

  /** It completed in an earlier delivery, or has given up. */
  isFinished(step: string): boolean {
    return this.#completedBefore?.has(step) === true || this.#open?.get(step)?.gaveUp !== undefined;
  }

  /** Its `canHandle` has said yes, and is not asked again. */
  isTaken(step: string): boolean {
    return this.#open?.get(step)?.taken === true;
  }

  isReserved(step: string, throttle: string): boolean {
    return this.#open?.get(step)?.throttle === throttle;
  }

  isLastAttempt({ name, retry }: Subject): boolean {
    return (this.#open?.get(name)?.attempts ?? 0) + 1 >= retry.attempts;
  }

  /** Milliseconds since the step first deferred. */
  deferredFor(step: string | null): number {
    const now = Date.now();
    return now - (this.#open?.get(step)?.deferringSince ?? now);
  }

  ticketOf(step: Step): Ticket | undefined {
    return this.waits?.get(step)?.ticket;
  }

  /** Notes that `step` has a place in `line`, until its next result. */
  lead(step: Step, line: string): void {
    (this.#leaders ??= new Map()).set(step, { line, followers: new WaitList() });
  }

  /**
   * The wait behind another step that has a place in `line`. A message is handed back for its longest wait, so
   * of two places that it held in one line, the earlier would go unused.
   */
  follow(step: Step, line: string): Wait | undefined {
    if (!this.#leaders || this.#open?.get(step.name)?.throttle !== undefined) return undefined;
    const leader = [...this.#leaders.values()].find((each) => each.line === line);
    return leader && { kind: "wait", delay: 0, ticket: leader.followers.enter(undefined) };
  }

  /**
   * `isTaken` is false if the step's `canHandle` has not returned true. `rewrite` may change an error before
   * it is stored.
   */
  record(subject: Subject, result: StepResult, isTaken: boolean, rewrite?: ErrorRewrite): void {
    this.#leaders?.get(subject)?.followers.close();
    this.#leaders?.delete(subject);
    if (this.waits && subject.name !== null) {
      const earlier = this.ticketOf(subject);
      if (result.kind !== "wait" || result.ticket !== earlier) earlier?.leave();
      this.waits.delete(subject);
    }
    if (result.kind === "failed") {
      this.#fail(subject, result.error, isTaken, rewrite);
    } else if (result.kind === "wait") {
      this.#wait(subject, result, isTaken);
    } else {
      this.#open?.delete(subject.name);
      if (result.kind === "declined" || subject.name === null) return;
      if (this.#completedNow) this.#completedNow.push(subject.name);
      else this.#completedNow = [subject.name];
    }
  }

  /** Gives up the places of the waiting steps. With `isHandBack` their delays are dropped too. */
  endWaits(isHandBack: boolean): void {
    for (const { ticket, delay } of this.waits?.values() ?? NONE) {
      ticket?.leave();
      this.#postpone(isHandBack ? 0 : delay);
    }
    this.waits = undefined;
  }

  /** The steps that may not try again. */
  givenUp(): readonly Failure[] {
    if (!this.#open) return NONE;
    return [...this.#open.values()].flatMap(({ step, gaveUp, error = NOT_KEPT, attempts }) =>
      gaveUp ? [{ step, reason: gaveUp, error, attempts }] : [],
    );
  }

  /** What the next delivery must know. It holds every recorded result, however this one ends. */
  progress(): Progress {
    return {
      attempts: this.newFailures.length > 0 ? this.attempt : this.attempt - 1,
      completed: this.completed,
      failures: [...(this.#open?.values() ?? NONE)],
      ...(this.#crashes !== undefined && { crashes: this.#crashes }),
    };
  }

  /** Uses up one of the step's attempts. */
  #fail({ name: step, retry }: Subject, thrown: unknown, isTaken: boolean, rewrite?: ErrorRewrite): void {
    const { attempts: before = 0, deferringSince } = this.#open?.get(step) ?? {};
    const attempts = before + 1;
    const described = withoutOwnFrames(describeError(thrown));
    const error = rewrite?.(described) ?? described;
    this.newFailures = [...this.newFailures, { step, error }];
    const gaveUp = isPermanent(thrown) ? "rejected" : attempts >= retry.attempts ? "failed" : undefined;
    if (gaveUp) {
      this.#note({ step, attempts, gaveUp, error });
      return;
    }
    this.#note({
      step,
      attempts,
      ...(isTaken && { taken: true }),
      ...(deferringSince && { deferringSince }),
    });
    this.#postpone(
      requestedDelay(thrown) ?? deferralOf(thrown)?.delay ?? backOff(retry, attempts, this.jitter),
    );
  }

  #wait(subject: Subject, wait: Wait, isTaken: boolean): void {
    const before = this.#open?.get(subject.name);
    this.wasHeldBack ||= !wait.isDeferral;
    const deferringSince = before?.deferringSince ?? (wait.isDeferral && Date.now());
    this.#note({
      step: subject.name,
      attempts: before?.attempts ?? 0,
      ...(isTaken && { taken: true }),
      ...(wait.throttle !== undefined && { throttle: wait.throttle }),
      ...(deferringSince && { deferringSince }),
    });
    if (wait.ticket && subject.name !== null) (this.waits ??= new Map()).set(subject, wait);
    else this.#postpone(wait.delay);
  }

  #note(progress: StepProgress): void {
    (this.#open ??= new Map()).set(progress.step, progress);
  }

  #postpone(delay: number): void {
    this.delay = Math.ceil(Math.max(this.delay ?? 0, delay));
  }
}
