import { setTimeout as sleep } from "node:timers/promises";
import { ignore } from "../base/maybe-async.js";
import { MAX_TIMER } from "../base/option-checks.js";

/** Writes a second, at most. Each costs a round trip or a sync of the disk. */
const TICKS = 20;

/** Spaces out writes so that they average `rate` letters a second at most. */
export class Pace {
  /** How many letters one write may hold. */
  readonly portion: number;
  readonly #interval: number;
  #due = 0;

  constructor(rate = Infinity) {
    this.portion = Math.max(1, Math.floor(rate / TICKS));
    this.#interval = 1000 / rate;
  }

  /** Resolves when `count` more letters may go, or as soon as `signal` is aborted. */
  async admit(count: number, signal: AbortSignal | undefined): Promise<void> {
    const now = performance.now();
    // Time that a slow store lost is not made up for: that would be the burst that a rate is to prevent.
    const start = now - this.#due > 1000 / TICKS ? now : this.#due;
    this.#due = start + count * this.#interval;
    while (performance.now() < start && !signal?.aborted) {
      const wait = Math.min(Math.ceil(start - performance.now()), MAX_TIMER);
      await sleep(wait, undefined, { signal }).catch(ignore);
    }
  }
}
