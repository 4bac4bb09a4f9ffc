// Recognised by registered symbols, not by class: a process can hold two copies of this package.
const PERMANENT = Symbol.for("postroom.PermanentError");
const RETRY_LATER = Symbol.for("postroom.RetryLaterError");

const HOUR = 3_600_000;

/** Thrown by a step to end its retries. The message becomes a `rejected` letter. */
export class PermanentError extends Error {
  override name = "PermanentError";

  constructor(message: string, options?: ErrorOptions) {
    super(message, options);
    Object.defineProperty(this, PERMANENT, { value: true });
  }
}

/** Thrown by a step to pick the delay before its next attempt, an hour at most. It spends an attempt. */
export class RetryLaterError extends Error {
  override name = "RetryLaterError";

  constructor(ms: number, message = `The step asked to be retried in ${ms} ms.`, options?: ErrorOptions) {
    super(message, options);
    // NaN, as from a missing Retry-After header, leaves the choice to the retry policy.
    Object.defineProperty(this, RETRY_LATER, { value: Math.min(Math.max(ms, 0), HOUR) });
  }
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
    return thrown instanceof Object ? Reflect.get(thrown, symbol) : undefined;
  } catch {
    return undefined; // A revoked proxy.
  }
}
