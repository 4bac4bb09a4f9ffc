import { fields, milliseconds, optional, wholeNumber, within } from "../base/option-checks.js";

export interface RetryPolicy {
  readonly attempts: number;
  readonly delay: number;
  readonly factor: number;
  readonly maxDelay: number;
}

export const DEFAULT_RETRY: RetryPolicy = { attempts: 8, delay: 1000, factor: 2, maxDelay: 60_000 };

export const checkRetry = fields({
  attempts: wholeNumber(1),
  delay: milliseconds(0),
  factor: optional("a number from 1 to 1000", (value) => within(value, 1, 1000)),
  maxDelay: milliseconds(0),
});
