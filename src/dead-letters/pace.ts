import { setTimeout as sleep } from "node:timers/promises";
import { ignore } from "../base/maybe-async.js";
import { MAX_TIMER } from "../base/option-checks.js";

/** The maximum number of writes per second. Each costs a round trip or a disk sync. */
const TICKS = 20;

/** Spaces out writes so that they average at most `rate` dead letters per second. */
export class Pace {
  /** How many dead letters one write may hold. */
  readonly portion: number;
  readonly #interval: number;
  #due = 0;

  constructor(rate = Infinity) {
    this.portion = Math.max(1, Math.floor(rate / TICKS));
    this.#interval = 1000 / rate;
  }

  /** Resolves when `count` more dead letters may go, or as soon as `signal` is aborted. */
  async admit(count: number, signal: AbortSignal | undefined): Promise<void> {
    const now = performance.now();
    // Do not catch up on time lost to a slow store: that would cause the burst that the rate limit should
    // prevent.
    const start = now - this.#due > 1000 / TICKS ? now : this.#due;
    this.#due = start + count * this.#interval;
    while (performance.now() < start && !signal?.aborted) {
      const wait = Math.min(Math.ceil(start - performance.now()), MAX_TIMER);
      await sleep(wait, undefined, { signal }).catch(ignore);
    }
  }
}
