import type { Logger } from "pino";
import { errorMessage } from "../base/describe-error.js";
import { hidePasswords } from "../base/secrets.js";

export interface Verdict {
  readonly ok: boolean;
  /** What is wrong; empty when all is well. */
  readonly problems: readonly string[];
}

interface Trouble {
  readonly since: number;
  loggedAt: number;
}

const REMIND_EVERY = 30_000;
const UNCONFIRMED = "storing outcomes";

/** A restart mends no broker, so a worker stays healthy through an outage of this many leases. */
const PATIENCE = 15;

/** Whether a worker is making progress, and the log lines that say when that changes. */
export class Health {
  phase: "starting" | "working" | "stopping" | "failed" = "starting";
  readonly #log: Logger;
  readonly #lease: number;
  readonly #troubles = new Map<string, Trouble>();
  #confirmed = 0;
  #confirmedAt = performance.now();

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
      this.#log.info({ queue, activity, afterMs: Math.round(now - known.since) }, `Recovered: ${activity}`);
    } else if (!known || now - known.loggedAt >= REMIND_EVERY) {
      this.#troubles.set(name, { since: known?.since ?? now, loggedAt: now });
      const reason = hidePasswords(errorMessage(error));
      this.#log.warn({ queue, activity, error: reason }, `Trouble with ${activity}; trying again`);
    }
  }

  /** Called now and then, to notice a broker that has gone silent without any error. */
  sample(confirmed: number, unconfirmed: number): void {
    const now = performance.now();
    if (confirmed !== this.#confirmed || unconfirmed === 0) this.#confirmedAt = now;
    this.#confirmed = confirmed;
    const isStuck = now - this.#confirmedAt > this.#lease / 2;
    this.trouble(
      undefined,
      UNCONFIRMED,
      isStuck ? `${unconfirmed} of them await the broker's answer` : undefined,
    );
  }

  readiness(): Verdict {
    return verdict([...(this.phase === "working" ? [] : [this.phase]), ...this.#troubles.keys()]);
  }

  liveness(): Verdict {
    const limit = performance.now() - PATIENCE * this.#lease;
    const lasting = [...this.#troubles].flatMap(([name, { since }]) => (since < limit ? name : []));
    return verdict(this.phase === "failed" ? [this.phase] : lasting);
  }
}

function verdict(problems: readonly string[]): Verdict {
  return { ok: problems.length === 0, problems };
}
