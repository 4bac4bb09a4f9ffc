/**
 * Calls `callback` once from the event loop, either `soon` or `after` a delay. A pending `soon` takes precedence.
 */
export class TurnTimer {
  readonly #fire: () => void;
  #timer: NodeJS.Timeout | undefined;
  #immediate: NodeJS.Immediate | undefined;

  constructor(callback: () => void) {
    this.#fire = () => {
      this.clear();
      callback();
    };
  }

  /**
   * Fires after pending I/O, so that a fast queue does not starve the event loop and settlements can be
   * batched.
   */
  soon(): void {
    this.#immediate ??= setImmediate(this.#fire);
  }

  /** Replaces an earlier `after`. */
  after(ms: number): void {
    clearTimeout(this.#timer);
    if (ms <= 0) this.soon();
    else if (!this.#immediate) this.#timer = setTimeout(this.#fire, ms);
  }

  clear(): void {
    clearTimeout(this.#timer);
    clearImmediate(this.#immediate);
    this.#timer = this.#immediate = undefined;
  }
}
