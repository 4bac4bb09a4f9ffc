import { ignore } from "../base/maybe-async.js";
import { blockedTime } from "../transports/blocked-time.js";

const LONGEST_SLICE = 50;
/** After a slow turn, answers from the broker get this long to arrive before user code runs again. */
const IO_PAUSE_MS = 2;

/**
 * Leases are renewed by timers, which cannot fire while user code holds the event loop. This hands out the loop
 * in slices, so that many short synchronous steps never add up to a long block, and it notices the blocks and
 * freezes that it could not prevent.
 */
export class EventLoop {
  /** Called when a new slice can begin. */
  onTurn: () => void = ignore;
  readonly #slice: number;
  readonly #freezeLimit: number;
  readonly #ticker: NodeJS.Timeout;
  #sliceStart: number | undefined;
  #started = 0;
  /** How many messages may start in one slice. Code that blocks after an `await` is only held back by this. */
  #allowance = 1;
  #turn: { readonly promise: Promise<void>; readonly resolve: () => void } | undefined;
  #awakeAt = Date.now();
  #freezes = 0;

  constructor(lease: number) {
    this.#slice = Math.min(lease / 40, LONGEST_SLICE);
    this.#freezeLimit = lease / 2;
    this.#ticker = setInterval(() => this.#noteAwake(), lease / 8).unref();
  }

  /** Whether another message may start now. If not, `onTurn` will be called. */
  mayStart(): boolean {
    if (this.#isSliceOver() || this.#started >= this.#allowance) return false;
    this.#started++;
    return true;
  }

  /** Undefined while the slice lasts. */
  nextTurn(): Promise<void> | undefined {
    if (!this.#isSliceOver()) return undefined;
    if (!this.#turn) {
      let resolve: () => void = ignore;
      const promise = new Promise<void>((resolved) => (resolve = resolved));
      this.#turn = { promise, resolve };
    }
    return this.#turn.promise;
  }

  /**
   * How often this process has stood still for so long that its leases may have run out: frozen, suspended, or
   * blocked. It is brought up to date before each slice.
   */
  get freezes(): number {
    return this.#freezes;
  }

  close(): void {
    clearInterval(this.#ticker);
  }

  /** By the wall clock, since the other stops while a machine sleeps. */
  #noteAwake(): void {
    const now = Date.now();
    if (now - this.#awakeAt > this.#freezeLimit) this.#freezes++;
    this.#awakeAt = now;
  }

  #isSliceOver(): boolean {
    const now = performance.now();
    if (this.#sliceStart !== undefined) return now - this.#sliceStart >= this.#slice;
    this.#sliceStart = now;
    this.#noteAwake();
    // Starting fewer messages would not make a slow commit faster, but only more frequent.
    const blockedBefore = blockedTime();
    setImmediate(() => this.#endSlice(performance.now() - now - (blockedTime() - blockedBefore)));
    return false;
  }

  #endSlice(took: number): void {
    if (took > this.#slice) this.#allowance = Math.max(Math.floor((this.#started * this.#slice) / took), 1);
    else if (this.#started >= this.#allowance) this.#allowance *= 4;
    if (took > 2 * this.#slice) setTimeout(() => this.#beginTurn(), IO_PAUSE_MS);
    else this.#beginTurn();
  }

  #beginTurn(): void {
    this.#turn?.resolve();
    this.#sliceStart = this.#turn = undefined;
    this.#started = 0;
    this.onTurn();
  }
}
