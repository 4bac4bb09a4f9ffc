import { withDeadline } from "../base/deadline.js";
import type { SharedState, StateChange, StateReply } from "../transports/capabilities.js";

/**
 * Clocks drift apart by a few parts per million, so a reading of the store's clock is valid for this long.
 */
const READING_LIFE = 10_000;
const DEADLINE = 5000;

/** A `SharedState` with an estimate of its clock, so that a worker's own wall clock never matters. */
export class ClockedStore {
  /** How long the last call took, in milliseconds. */
  roundTrip = 0;
  readonly #state: SharedState;
  /** Bounds on the store's clock minus `performance.now()`. */
  #low = -Infinity;
  #high = Infinity;
  #readAt = -Infinity;

  constructor(state: SharedState) {
    this.#state = state;
  }

  get knowsTime(): boolean {
    return performance.now() - this.#readAt < 2 * READING_LIFE;
  }

  /** The store's clock is no earlier than this at the local time `at`. */
  earliest(at: number): number {
    return at + this.#low;
  }

  /** The store's clock is no later than this at the local time `at`. */
  latest(at: number): number {
    return at + this.#high;
  }

  async swap(changes: readonly StateChange[]): Promise<StateReply["entries"]> {
    const sentAt = performance.now();
    const late = `The store did not answer within ${DEADLINE} ms.`;
    const { now, entries } = await withDeadline(this.#state.swap(changes), DEADLINE, late);
    const answeredAt = performance.now();
    this.roundTrip = answeredAt - sentAt;
    // A store may round its time to whole milliseconds, either way.
    const [low, high] = [now - 1 - answeredAt, now + 1 - sentAt];
    const hasJumped = low > this.#high || high < this.#low;
    if (hasJumped || answeredAt - this.#readAt >= READING_LIFE) {
      [this.#low, this.#high, this.#readAt] = [low, high, answeredAt];
    } else {
      [this.#low, this.#high] = [Math.max(this.#low, low), Math.min(this.#high, high)];
    }
    return entries;
  }
}

/** Replaces the shared state if a transport has none. Each worker then counts for itself. */
export class LocalState implements SharedState {
  readonly #entries = new Map<string, { readonly value: string; readonly expiresAt: number }>();
  #pruneAt = 1024;

  swap(changes: readonly StateChange[]): Promise<StateReply> {
    const now = performance.now();
    if (this.#entries.size >= this.#pruneAt) this.#prune(now);
    const entries = changes.map(({ name, write }) => {
      const entry = this.#entries.get(name);
      const value = entry && entry.expiresAt > now ? entry.value : null;
      if (write?.expected !== value) return { written: false, value };
      if (write.value === null) this.#entries.delete(name);
      else this.#entries.set(name, { value: write.value, expiresAt: now + write.ttl });
      return { written: true, value: write.value };
    });
    return Promise.resolve({ now, entries });
  }

  list(): ReturnType<SharedState["list"]> {
    this.#prune(performance.now());
    return Promise.resolve([...this.#entries].map(([name, { value }]) => ({ name, value })));
  }

  #prune(now: number): void {
    for (const [name, { expiresAt }] of this.#entries) if (expiresAt <= now) this.#entries.delete(name);
    this.#pruneAt = Math.max(1024, 2 * this.#entries.size);
  }
}
