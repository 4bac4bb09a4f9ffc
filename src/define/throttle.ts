import { define, type Definition } from "./definition.js";

/** The limits of a throttle. It needs `max` with `per`, or `localConcurrency`, or all three. */
export interface ThrottleOptions {
  /** At most this many calls of `handle` start in any `per` milliseconds, across all workers. */
  readonly max?: number | undefined;
  readonly per?: number | undefined;
  /** At most this many calls run at once in each worker. */
  readonly localConcurrency?: number | undefined;
}

/** A named limit, which steps name as their `throttle`. */
export interface Throttle extends Definition<"throttle"> {
  readonly name: string;
  readonly options: ThrottleOptions;
}

/**
 * Defines a limit on how often, and how many at once, the steps that use it may run. Workers share a throttle
 * by its name. A message that must wait for it does not use up an attempt.
 */
export function throttle(name: string, options: ThrottleOptions): Throttle {
  return define("throttle", { name, options });
}
