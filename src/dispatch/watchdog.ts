interface Abortable {
  abort(reason: Error): void;
}

interface Watch {
  /** Its place in the list, or -1 once it has left. */
  at: number;
  deadline: number;
  expired: Error | undefined;
  readonly timeout: number;
  readonly target: Abortable;
  readonly reject: (error: unknown) => void;
}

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
   * After `timeout` ms, aborts `target` and dooms the result to a TimeoutError. An abort stops nothing by
   * itself, so the rejection comes only once `work` has ended, or as long again has passed.
   */
  watch<T>(work: PromiseLike<T>, timeout: number, target: Abortable): Promise<T> {
    return new Promise((resolve, reject) => {
      const now = performance.now();
      const watch: Watch = {
        at: this.#watches.length,
        deadline: now + timeout,
        expired: undefined,
        timeout,
        target,
        reject,
      };
      this.#watches.push(watch);
      this.#wakeBy(watch.deadline, now);
      Promise.resolve(work).then(
        (value) => {
          this.#remove(watch);
          if (watch.expired) reject(watch.expired);
          else resolve(value);
        },
        (error: unknown) => {
          this.#remove(watch);
          watch.reject(watch.expired ?? error);
        },
      );
    });
  }

  /** Stops watching, so that code which never returns cannot keep the process alive. */
  close(): void {
    for (const watch of this.#watches.splice(0)) watch.at = -1;
    clearTimeout(this.#timer);
    this.#wakeAt = Infinity;
  }

  #remove(watch: Watch): void {
    if (watch.at < 0) return;
    const last = this.#watches.pop();
    if (last && last !== watch) {
      last.at = watch.at;
      this.#watches[watch.at] = last;
    }
    watch.at = -1;
  }

  #wakeBy(deadline: number, now: number): void {
    if (deadline >= this.#wakeAt) return;
    clearTimeout(this.#timer);
    this.#wakeAt = Math.min(deadline, now + LONGEST_SLEEP);
    this.#timer = setTimeout(() => this.#sweep(), Math.ceil(this.#wakeAt - now));
  }

  #sweep(): void {
    const now = performance.now();
    this.#wakeAt = Infinity;
    for (const watch of this.#watches.filter(({ deadline }) => deadline <= now)) {
      if (watch.expired) {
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
