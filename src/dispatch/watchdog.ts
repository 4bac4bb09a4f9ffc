import { inCleanContext } from "../base/async-context.js";

interface Abortable {
  abort(reason: Error): void;
  /** If set, the time-out counts from here: Infinity while the code waits for postroom itself. */
  readonly timeoutRestartedAt?: number | undefined;
}

interface Watch {
  /** Its place in the list, or one of the two values below. */
  at: number;
  deadline: number;
  expired: Error | undefined;
  readonly timeout: number;
  readonly target: Abortable;
  readonly reject: (error: unknown) => void;
}

const UNWATCHED = -1;
const ENDED = -2;

/** The timer keeps the process alive, so it never waits longer than this. */
const LONGEST_SLEEP = 100;

class TimeoutError extends Error {
  override readonly name = "TimeoutError";
}

/** Time-outs for all running user code, on one timer: a timer for each call would cost more than dispatch. */
export class Watchdog {
  readonly #watches: Watch[] = [];
  #timer: NodeJS.Timeout | undefined;
  #wakeAt = Infinity;

  /**
   * After `timeout` ms, aborts `target` and fixes the result as a TimeoutError. An abort cannot stop code, so
   * the promise rejects only once `work` has ended or a second `timeout` has passed.
   */
  watch<T>(work: PromiseLike<T>, timeout: number, target: Abortable): Promise<T> {
    return new Promise((resolve, reject) => {
      const now = performance.now();
      const at = this.#watches.length;
      const watch: Watch = { at, deadline: now + timeout, expired: undefined, timeout, target, reject };
      this.#watches.push(watch);
      this.#wakeBy(watch.deadline, now);
      Promise.resolve(work).then(
        (value) => {
          if (!this.#remove(watch)) return;
          if (watch.expired) reject(watch.expired);
          else resolve(value);
        },
        (error: unknown) => {
          if (this.#remove(watch)) watch.reject(watch.expired ?? error);
        },
      );
    });
  }

  /** Waits no longer for the code that is running, so that its callers roll back and release what they hold. */
  abandon(reason: Error): void {
    for (const watch of [...this.#watches]) if (this.#remove(watch)) watch.reject(reason);
  }

  /** Stops watching, so that code which never returns cannot keep the process alive. */
  close(): void {
    for (const watch of this.#watches.splice(0)) watch.at = UNWATCHED;
    clearTimeout(this.#timer);
    this.#wakeAt = Infinity;
  }

  /** False if its result has been given already. */
  #remove(watch: Watch): boolean {
    if (watch.at === ENDED) return false;
    if (watch.at === UNWATCHED) return true;
    const last = this.#watches.pop();
    if (last && last !== watch) {
      last.at = watch.at;
      this.#watches[watch.at] = last;
    }
    watch.at = ENDED;
    return true;
  }

  #wakeBy(deadline: number, now: number): void {
    if (deadline >= this.#wakeAt) return;
    clearTimeout(this.#timer);
    this.#wakeAt = Math.min(deadline, now + LONGEST_SLEEP);
    // Abort listeners are user code, and must not run in the context of the message that set the timer.
    this.#timer = inCleanContext(() => setTimeout(() => this.#sweep(), Math.ceil(this.#wakeAt - now)));
  }

  #sweep(): void {
    const now = performance.now();
    this.#wakeAt = Infinity;
    for (const watch of this.#watches.filter(({ deadline }) => deadline <= now)) {
      const restartedDeadline = Math.min(watch.target.timeoutRestartedAt ?? -Infinity, now) + watch.timeout;
      if (restartedDeadline > now) {
        watch.deadline = restartedDeadline;
      } else if (watch.expired) {
        this.#remove(watch);
        watch.reject(watch.expired);
      } else {
        watch.expired = new TimeoutError(`It timed out after ${watch.timeout} ms.`);
        watch.expired.stack = "";
        watch.deadline = now + watch.timeout;
        watch.target.abort(watch.expired);
      }
    }
    this.#wakeBy(
      this.#watches.reduce((first, { deadline }) => Math.min(first, deadline), Infinity),
      now,
    );
  }
}
