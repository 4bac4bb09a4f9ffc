import { backOff, BROKER_BACK_OFF } from "../base/back-off.js";
import { ConfigError } from "../base/config-error.js";
import { errorMessage } from "../base/describe-error.js";
import { NewerFormatError } from "../base/format-version.js";
import { isPermanent, PermanentError } from "../define/errors.js";
import type { Run } from "../dispatch/run.js";
import { MustWait } from "../dispatch/waiting.js";
import type { Addressed } from "../sending/pending-sends.js";
import { RecordRefusedError } from "../transports/contract.js";
import type { Health } from "./health.js";

const ACTIVITY = "publishing what steps have sent";
/** The delay of a message that cannot stay parked until the broker takes its sends. */
const HAND_BACK_DELAY = 5000;

/**
 * Stores a step's sends. An unreachable or full broker does not fail the step: the message is parked, and
 * only the write is tried again, so that the step's code does not run twice.
 */
export class Publisher {
  readonly #write: (messages: readonly Addressed[]) => Promise<void>;
  readonly #health: Health;
  #failing = 0;

  constructor(write: (messages: readonly Addressed[]) => Promise<void>, health: Health) {
    this.#write = write;
    this.#health = health;
  }

  async publish(messages: readonly Addressed[], run: Run): Promise<void> {
    const first = await this.#attempt(messages);
    if (!first) return;
    this.#health.trouble(undefined, ACTIVITY, first.error);
    this.#failing++;
    try {
      if (!run.slot.canPark) throw new MustWait({ kind: "wait", delay: HAND_BACK_DELAY });
      const stored = this.#keepTrying(messages, run);
      await run.slot.park("publish", Promise.allSettled([stored]));
      await stored;
    } finally {
      if (--this.#failing === 0) this.#health.trouble(undefined, ACTIVITY);
    }
  }

  async #keepTrying(messages: readonly Addressed[], run: Run): Promise<void> {
    for (let failures = 1; ; failures++) {
      await new Promise<void>((resolve) => {
        const timer = setTimeout(resolve, run.aborted ? 0 : backOff(BROKER_BACK_OFF, failures));
        run.onAbort = () => {
          clearTimeout(timer);
          resolve();
        };
      });
      if (run.aborted) throw run.aborted;
      const failure = await this.#attempt(messages);
      if (!failure) return;
      this.#health.trouble(undefined, ACTIVITY, failure.error);
    }
  }

  /** Returns a temporary error, and throws any other. */
  async #attempt(messages: readonly Addressed[]): Promise<{ error: unknown } | undefined> {
    try {
      await this.#write(messages);
      return undefined;
    } catch (error) {
      if (error instanceof RecordRefusedError)
        throw new PermanentError(`ctx.send was refused: ${errorMessage(error)}`);
      if (isPermanent(error) || error instanceof ConfigError || error instanceof NewerFormatError)
        throw error;
      return { error };
    }
  }
}
