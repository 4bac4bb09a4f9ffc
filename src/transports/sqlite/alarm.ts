/** Calls `ring` once, from the event loop, at the earliest time that anyone has asked for. */
export class Alarm {
  readonly #ring: () => void;
  #timer: NodeJS.Timeout | undefined;
  #immediate: NodeJS.Immediate | undefined;

  constructor(ring: () => void) {
    this.#ring = () => {
      this.clear();
      ring();
    };
  }

  /** After the I/O that is waiting, so that a fast queue starves nothing and settlements gather. */
  soon(): void {
    this.#immediate ??= setImmediate(this.#ring);
  }

  /** Replaces an earlier `after`. */
  after(ms: number): void {
    clearTimeout(this.#timer);
    if (ms <= 0) this.soon();
    else if (!this.#immediate) this.#timer = setTimeout(this.#ring, ms);
  }

  clear(): void {
    clearTimeout(this.#timer);
    clearImmediate(this.#immediate);
    this.#timer = this.#immediate = undefined;
  }
}
