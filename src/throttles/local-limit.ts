/** Park about this many milliseconds of work, so that messages returned to the queue have time to come back. */
const PARKED_WORK = 2000;
const MOST_PARKED = 256;

/** The `localConcurrency` of one throttle key in one worker, and an estimate of how long its backlog takes. */
export class LocalLimit {
  running = 0;
  readonly #limit: number;
  /** A moving average of how long a call takes. */
  #duration: number | undefined;
  #backlogSince = 0;
  /** When the last message that was handed back is due. */
  #backlogUntil = 0;

  constructor(limit = Infinity) {
    this.#limit = limit;
  }

  get free(): number {
    return this.#limit - this.running;
  }

  /** True while returned messages are not yet due. The estimates are still needed until then. */
  get hasBacklog(): boolean {
    return performance.now() < this.#backlogUntil;
  }

  ended(duration: number): void {
    this.running--;
    this.#duration = this.#duration === undefined ? duration : 0.9 * this.#duration + 0.1 * duration;
  }

  /** Whether a message with `ahead` parked before it would start soon enough to be parked too. */
  hasRoomToPark(ahead: number): boolean {
    if (ahead < 2 * this.#limit) return true;
    return ahead < MOST_PARKED && ahead * this.#interval() < PARKED_WORK;
  }

  /**
   * The delay for a message that is handed back. Such messages return a little faster than they can run. Calls
   * may become much faster, as when an outage ends, so the delay is limited to four times the backlog's age, or
   * 10 s if that is more.
   */
  nextDelay(parked: number): number {
    const now = performance.now();
    if (now > this.#backlogUntil + PARKED_WORK) this.#backlogSince = now;
    const soonest = now + Math.min(Math.max(parked * this.#interval() * 0.5, 100), PARKED_WORK);
    const due = Math.max(this.#backlogUntil + 0.9 * this.#interval(), soonest);
    this.#backlogUntil = due - now > Math.max(10_000, 4 * (now - this.#backlogSince)) ? soonest : due;
    return this.#backlogUntil - now;
  }

  #interval(): number {
    return (this.#duration ?? 10) / this.#limit;
  }
}
