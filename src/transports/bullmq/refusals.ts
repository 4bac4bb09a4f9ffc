import type { Receiver } from "../contract.js";
import type { PendingChange } from "./exchange.js";

/** Changes that Redis refused one by one, as it does a letter that it cannot store. The others go on. */
export class Refusals {
  readonly #receiver: Receiver;
  readonly #closed: AbortSignal;
  readonly #resubmit: (pending: PendingChange) => void;
  readonly #failures = new Map<PendingChange, number>();

  constructor(receiver: Receiver, closed: AbortSignal, resubmit: (pending: PendingChange) => void) {
    this.#receiver = receiver;
    this.#closed = closed;
    this.#resubmit = resubmit;
  }

  retry(pending: PendingChange, reason: string): void {
    const failures = this.#failures.get(pending) ?? 0;
    this.#failures.set(pending, failures + 1);
    this.#receiver.trouble(activity(pending), new Error(`Redis refused it: ${reason}`));
    setTimeout(() => this.#resubmit(pending), Math.min(100 * 2 ** failures, 2000)).unref();
  }

  /** The change has been stored, or no longer matters. */
  forget(pending: PendingChange): void {
    if (!this.#failures.delete(pending) || this.#closed.aborted) return;
    for (const other of this.#failures.keys()) if (activity(other) === activity(pending)) return;
    this.#receiver.trouble(activity(pending));
  }
}

function activity({ change }: PendingChange): string {
  return change.kind === "dead" ? "dead-letter write" : "settlement";
}
