import type { Logger } from "pino";
import { errorMessage } from "../base/describe-error.js";
import { hidePasswords } from "../base/secrets.js";

export interface Verdict {
  readonly ok: boolean;
  /** What is wrong; empty when all is well. */
  readonly problems: readonly string[];
}

interface Trouble {
  readonly queue: string | undefined;
  readonly activity: string;
  /** The error that was last logged. */
  readonly reason: string;
  readonly since: number;
  readonly loggedAt: number;
}

const REMIND_EVERY = 30_000;
const UNCONFIRMED = "storing outcomes";
const LETTER_WRITE = "dead-letter write";

/**
 * Restarting a worker does not fix its broker, so it stays healthy through an outage of this many times the
 * `lease` option.
 */
const HEALTHY_OUTAGE_FACTOR = 15;

/** Whether a worker is making progress, and the log lines that say when that changes. */
export class Health {
  phase: "starting" | "working" | "stopping" | "failed" = "starting";
  readonly #log: Logger;
  readonly #lease: number;
  readonly #troubles = new Map<string, Trouble>();
  #settlingSince = new Map<object, number>();

  constructor(log: Logger, lease: number) {
    this.#log = log;
    this.#lease = lease;
  }

  /** With no error, the activity works again. */
  trouble(queue: string | undefined, activity: string, error?: unknown): void {
    const name = queue === undefined ? activity : `${activity} (queue ${queue})`;
    const now = performance.now();
    const known = this.#troubles.get(name);
    if (error === undefined) {
      if (!known) return;
      this.#troubles.delete(name);
      // A transport also clears its error when it is told to stop trying, which is not a recovery.
      if (this.phase === "stopping" || this.phase === "failed") return;
      this.#log.info({ queue, activity, afterMs: Math.round(now - known.since) }, `Recovered: ${activity}`);
    } else if (!known || now - known.loggedAt >= REMIND_EVERY) {
      const reason = hidePasswords(errorMessage(error));
      this.#troubles.set(name, { queue, activity, reason, since: known?.since ?? now, loggedAt: now });
      this.#log.warn({ queue, activity, error: reason }, `Trouble with ${activity}; trying again`);
    }
  }

  /**
   * Called periodically with the unconfirmed settlements, to detect a broker that stops answering without an
   * error.
   */
  sample(settling: readonly object[]): void {
    const now = performance.now();
    this.#settlingSince = new Map(settling.map((job) => [job, this.#settlingSince.get(job) ?? now]));
    const late = [...this.#settlingSince.values()].filter((since) => now - since > this.#lease / 2).length;
    this.trouble(undefined, UNCONFIRMED, late > 0 ? `${late} of them await the broker's answer` : undefined);
  }

  isFailing(activity: string): boolean {
    return [...this.#troubles.values()].some((trouble) => trouble.activity === activity);
  }

  readiness(): Verdict {
    return verdict([...(this.phase === "working" ? [] : [this.phase]), ...this.#troubles.keys()]);
  }

  liveness(): Verdict {
    return verdict(this.phase === "failed" ? [this.phase] : this.#lasting().map(([name]) => name));
  }

  /**
   * Returns a consumer error that has lasted longer than the health limit. Returns none while dead-letter
   * writes fail: a restart would not fix the store, and each one would count as a crash against the unsettled
   * message.
   */
  stall(): (Trouble & { readonly queue: string }) | undefined {
    if (this.isFailing(LETTER_WRITE)) return undefined;
    return this.#lasting().flatMap(([, { queue, ...rest }]) =>
      queue === undefined ? [] : { queue, ...rest },
    )[0];
  }

  #lasting(): [name: string, trouble: Trouble][] {
    const limit = performance.now() - HEALTHY_OUTAGE_FACTOR * this.#lease;
    return [...this.#troubles].filter(([, { since }]) => since < limit);
  }
}

function verdict(problems: readonly string[]): Verdict {
  return { ok: problems.length === 0, problems };
}
