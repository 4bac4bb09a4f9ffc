/**
 * Counts the times that this process stood still for so long that its leases may have run out: frozen,
 * suspended, or with its event loop blocked. By the wall clock, since the other stops while a machine sleeps.
 */
export class Pauses {
  readonly #limit: number;
  readonly #timer: NodeJS.Timeout;
  #awakeAt = Date.now();
  #count = 0;

  constructor(lease: number) {
    this.#limit = lease / 2;
    this.#timer = setInterval(() => this.count(), lease / 8).unref();
  }

  count(): number {
    const now = Date.now();
    if (now - this.#awakeAt > this.#limit) this.#count++;
    this.#awakeAt = now;
    return this.#count;
  }

  close(): void {
    clearInterval(this.#timer);
  }
}
