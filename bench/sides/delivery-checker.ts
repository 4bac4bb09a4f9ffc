import { Stopwatch } from "./stopwatch.js";
import { accountOf, type Result, type Update, type Work } from "./workload.js";

/** Records each message that a side handles, and fails the side if one is lost, repeated or out of order. */
export class DeliveryChecker {
  handled = 0;
  /** When the side began to connect. */
  startedAt = performance.now();
  /** Resolves once enough messages were handled, and rejects if they stop coming before that. */
  readonly complete: Promise<void>;
  readonly #take: number;
  readonly #seen: Uint8Array;
  readonly #lastOfKey: Int32Array | undefined;
  #resolve = (): void => {};
  #stopwatch: Stopwatch | undefined;
  #problem: string | undefined;

  constructor({ sent, take, keys, patience }: Pick<Work, "sent" | "take" | "keys" | "patience">) {
    this.#take = take;
    this.#seen = new Uint8Array(sent);
    this.#lastOfKey = keys ? new Int32Array(keys) : undefined;
    this.complete = new Promise((resolve, reject) => {
      let before = -1;
      const watch = setInterval(() => {
        if (this.handled === before) {
          clearInterval(watch);
          reject(new Error(this.#shortfall()));
        }
        before = this.handled;
      }, patience);
      this.#resolve = () => {
        clearInterval(watch);
        resolve();
      };
    });
  }

  /** The clock starts with the first message, so that connecting and joining a group are no part of a rate. */
  readonly tick = ({ n }: Update): void => {
    this.#stopwatch ??= new Stopwatch();
    if (this.#seen[n] !== 0) {
      this.#problem ??= `Message ${n} was handled twice, or never sent.`;
      return;
    }
    this.#seen[n] = 1;
    const last = this.#lastOfKey;
    if (last) {
      const key = accountOf(n, last.length);
      if (n < (last[key] ?? 0))
        this.#problem ??= `Message ${n} was handled after ${last[key]}, which has its key.`;
      last[key] = n;
    }
    if (++this.handled === this.#take) this.#resolve();
  };

  /** Resolves once a side has reported a stored settlement for each message. */
  confirmedBy(listen: (confirm: () => void) => void): Promise<void> {
    let confirmed = 0;
    return new Promise((resolve) => listen(() => ++confirmed === this.#take && resolve()));
  }

  /** Stops the clock. Call it once the broker has confirmed the last settlement. */
  finish(): Result {
    if (!this.#stopwatch || this.handled < this.#take) throw new Error(this.#shortfall());
    if (this.#problem) throw new Error(this.#problem);
    const rateFromStart = (1000 * this.handled) / (performance.now() - this.startedAt);
    return { ...this.#stopwatch.stop(this.handled), rateFromStart };
  }

  #shortfall(): string {
    return `Messages were lost: only ${this.handled} of ${this.#take} were handled.`;
  }
}
