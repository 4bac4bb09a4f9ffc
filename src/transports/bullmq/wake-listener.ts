import type { Address, QueueKeys } from "./address.js";
import { Connection } from "./connection.js";

const BLOCK_SECONDS = 5;

/** Tells an idle consumer that there may be a job. It is only a hint: the consumer also polls. */
export class WakeListener {
  readonly #connection: Connection;
  readonly #marker: string;
  readonly #wake: () => boolean;
  #listening = false;
  #timer: NodeJS.Timeout | undefined;

  /** `wake` returns false if the consumer has no room for a job. */
  constructor(address: Address, keys: QueueKeys, wake: () => boolean) {
    // Dashboards count a queue's workers by this name.
    const name = `${keys.prefix}:${Buffer.from(keys.name).toString("base64")}`;
    this.#connection = new Connection(address, { name });
    this.#marker = `${keys.base}marker`;
    this.#wake = wake;
  }

  /** Wakes the consumer when a producer adds a job, and after `ms` unless that is negative. */
  listen(ms: number): void {
    clearTimeout(this.#timer);
    if (ms >= 0 && ms < BLOCK_SECONDS * 1000) this.#timer = setTimeout(this.#wake, ms);
    if (!this.#listening) void this.#awaitMarker();
  }

  close(): void {
    clearTimeout(this.#timer);
    this.#connection.close();
  }

  async #awaitMarker(): Promise<void> {
    this.#listening = true;
    let popped: unknown;
    try {
      popped = await this.#connection.run(
        (client) => client.bzpopmin(this.#marker, BLOCK_SECONDS),
        BLOCK_SECONDS * 1000,
      );
    } catch {
      // The next poll reports the trouble, and listens again.
      return;
    } finally {
      this.#listening = false;
    }
    // A marker wakes only one worker, so a worker with no capacity passes it on.
    if (this.#wake() || !popped) return;
    await this.#connection.run((client) => client.zadd(this.#marker, 0, "0")).catch(() => undefined);
  }
}
