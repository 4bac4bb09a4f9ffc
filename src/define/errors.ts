import { throwIfInvalid } from "../base/config-error.js";
import { aFlag, anything, fields } from "../base/option-checks.js";
import { shareAcrossCopies } from "../base/shared-error.js";

// Recognised by registered symbols, not by class: a process can hold two copies of this package.
const PERMANENT = Symbol.for("postroom.PermanentError");
const RETRY_LATER = Symbol.for("postroom.RetryLaterError");
const DEFERRAL = Symbol.for("postroom.DeferError");

const HOUR = 3_600_000;

/** Thrown by a step to end its retries. The message becomes a `rejected` dead letter. */
export class PermanentError extends Error {
  override name = "PermanentError";

  static {
    shareAcrossCopies(this, "PermanentError");
  }

  constructor(message: string, options?: ErrorOptions) {
    super(message, options);
    Object.defineProperty(this, PERMANENT, { value: true });
  }
}

/** Thrown by a step to pick the delay before its next attempt, an hour at most. It uses up an attempt. */
export class RetryLaterError extends Error {
  override name = "RetryLaterError";

  static {
    shareAcrossCopies(this, "RetryLaterError");
  }

  constructor(ms: number, message = `The step asked to be retried in ${ms} ms.`, options?: ErrorOptions) {
    super(message, options);
    // NaN, as from a missing Retry-After header, leaves the choice to the retry policy.
    Object.defineProperty(this, RETRY_LATER, { value: Math.min(Math.max(ms, 0), HOUR) });
  }
}

interface Deferral {
  /** Undefined leaves the choice to the retry policy. */
  readonly delay: number | undefined;
  readonly pauseThrottle: boolean;
}

const checkDeferOptions = fields({ pauseThrottle: aFlag, cause: anything });

/**
 * Thrown by a step to run again after `ms`, an hour at most. It does not use up an attempt. With
 * `pauseThrottle`, no step of the same throttle and key starts meanwhile. Wrong options throw a ConfigError.
 */
export class DeferError extends Error {
  override name = "DeferError";

  static {
    shareAcrossCopies(this, "DeferError");
  }

  constructor(ms: number, options: ErrorOptions & { readonly pauseThrottle?: boolean | undefined } = {}) {
    super("The step asked to be deferred. That counts as a failure only after retry.maxDeferral.", options);
    // JavaScript callers may pass null for no options.
    const chosen = (options as typeof options | null) ?? {};
    const problems = checkDeferOptions(chosen, "options").map((problem) => `DeferError: ${problem}`);
    throwIfInvalid("its options", problems);
    // A missing Retry-After header is null or "". Taken as 0, it would call a busy server again at once.
    const given: unknown = ms;
    const delay = Math.min(
      Math.max(typeof given === "number" ? given : Number(String(given) || NaN), 0),
      HOUR,
    );
    const deferral: Deferral = {
      delay: Number.isNaN(delay) ? undefined : delay,
      pauseThrottle: chosen.pauseThrottle === true,
    };
    Object.defineProperty(this, DEFERRAL, { value: deferral });
  }
}

export function deferralOf(thrown: unknown): Deferral | undefined {
  return mark(thrown, DEFERRAL) as Deferral | undefined;
}

export function isPermanent(thrown: unknown): boolean {
  return mark(thrown, PERMANENT) === true;
}

export function isRetryLater(thrown: unknown): boolean {
  return mark(thrown, RETRY_LATER) !== undefined;
}

export function requestedDelay(thrown: unknown): number | undefined {
  const delay = mark(thrown, RETRY_LATER);
  return typeof delay === "number" && !Number.isNaN(delay) ? delay : undefined;
}

function mark(thrown: unknown, symbol: symbol): unknown {
  try {
    return typeof thrown === "object" && thrown !== null ? Reflect.get(thrown, symbol) : undefined;
  } catch {
    return undefined; // A revoked proxy.
  }
}
