const WINDOW_MS = 50;

/**
 * How many jobs a consumer should hold. Quick jobs are fetched ahead, so that no handler waits for
 * Redis. Slow ones are not, because they would wait here while another worker is idle.
 */
export class Pace {
  readonly #concurrency: number;
  #since = 0;
  #ended = 0;
  #endedBefore = 0;

  constructor(concurrency: number) {
    this.#concurrency = concurrency;
  }

  count(ended: number): void {
    this.#roll();
    this.#ended += ended;
  }

  /** Slow jobs that began together also end together, so one round of them shows nothing. */
  limit(): number {
    this.#roll();
    const beyondOneRound = this.#ended + this.#endedBefore - this.#concurrency;
    return this.#concurrency + Math.min(Math.max(beyondOneRound, 0), this.#concurrency);
  }

  #roll(): void {
    const age = performance.now() - this.#since;
    if (age < WINDOW_MS) return;
    this.#endedBefore = age < 2 * WINDOW_MS ? this.#ended : 0;
    this.#ended = 0;
    this.#since += age;
  }
}
