import { isThenable, type MaybeAsync } from "../base/maybe-async.js";

/** The milliseconds that a schema that is still running is given once the room is closing. */
const WHEN_CLOSING = 2000;

/** Applies the room's `timeout` to the async schema or codec of a send, which is user code like any other. */
export class SchemaDeadlines {
  readonly #pending = new Set<(ms: number) => void>();
  #timeout: number;

  constructor(timeout: number) {
    this.#timeout = timeout;
  }

  apply<T>(typeName: string, checking: MaybeAsync<T>): MaybeAsync<T> {
    if (!isThenable(checking)) return checking;
    return new Promise<T>((resolve, reject) => {
      let timer: NodeJS.Timeout | undefined;
      const expireIn = (ms: number): void => {
        clearTimeout(timer);
        timer = setTimeout(() => {
          this.#pending.delete(expireIn);
          reject(
            new Error(
              `The schema or codec of ${typeName} did not answer within ${ms} ms, so the message was not sent.`,
            ),
          );
        }, ms);
      };
      this.#pending.add(expireIn);
      expireIn(this.#timeout);
      void checking.then(resolve, reject).then(() => {
        clearTimeout(timer);
        this.#pending.delete(expireIn);
      });
    });
  }

  /** For `close()`, which waits for the sends that are under way. */
  shorten(): void {
    if (this.#timeout <= WHEN_CLOSING) return;
    this.#timeout = WHEN_CLOSING;
    for (const expireIn of this.#pending) expireIn(WHEN_CLOSING);
  }
}
