import type { BackOff } from "../base/back-off.js";
import { fields, milliseconds, optional, wholeNumber, withDefaults, within } from "../base/option-checks.js";
import type { RetryOptions } from "../define/steps.js";

export interface RetryPolicy extends BackOff {
  readonly attempts: number;
  readonly maxDeferral: number;
}

const DEFAULT_RETRY: RetryPolicy = {
  attempts: 8,
  delay: 1000,
  factor: 2,
  maxDelay: 60_000,
  maxDeferral: 86_400_000,
};

/** Merges the worker's options and a step's, field by field. The default `maxDelay` never cuts a given `delay`. */
export function retryPolicy(worker: RetryOptions | undefined, step?: RetryOptions): RetryPolicy {
  const policy = withDefaults(withDefaults(DEFAULT_RETRY, worker), step);
  if ((step?.maxDelay ?? worker?.maxDelay) !== undefined || policy.delay <= policy.maxDelay) return policy;
  // The extra quarter leaves room for jitter.
  return { ...policy, maxDelay: policy.delay * 1.25 };
}

/** Returns a warning if an explicit `delay` is capped by an explicit `maxDelay`. */
export function retryWarning(
  subject: string,
  given: RetryOptions | undefined,
  policy: RetryPolicy,
): string[] {
  if (given?.delay === undefined || given.delay <= policy.maxDelay) return [];
  return [
    `The retry.delay of ${subject} is ${given.delay} ms, but retry.maxDelay cuts it to ${policy.maxDelay} ms. ` +
      "Raise maxDelay, or lower delay.",
  ];
}

export const checkRetry = fields({
  attempts: wholeNumber(1),
  delay: milliseconds(0),
  factor: optional("a number from 1 to 1000", (value) => within(value, 1, 1000)),
  maxDelay: milliseconds(0),
  maxDeferral: milliseconds(0, Number.MAX_SAFE_INTEGER),
});
