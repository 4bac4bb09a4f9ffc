import type { Logger } from "pino";
import { NewerFormatError } from "../../base/format-version.js";
import type { Receiver } from "../contract.js";
import type { QueueKeys } from "./address.js";
import type { Claim } from "./claim.js";
import type { Connection } from "./connection.js";
import { MAINTENANCE } from "./lua/maintenance.js";

/** What the parts of one consumer share. */
export interface ConsumerContext {
  readonly connection: Connection;
  readonly keys: QueueKeys;
  readonly receiver: Receiver;
  readonly lease: number;
  readonly log: Logger;
}

interface Holder {
  claims(): Claim[];
  lose(claim: Claim): void;
  /** Each round ends with this, so a missed wake-up costs no more than one interval. */
  poll(): void;
}

const ACTIVITY = "lease renewal";

/** Up to this many locks are all renewed in each round, so that a lost one is soon noticed. */
const FEW_LOCKS = 500;

/** Renews a consumer's locks, and periodically recovers from crashed workers and deleted jobs. */
export class Maintenance {
  readonly #context: ConsumerContext;
  readonly #holder: Holder;
  readonly #interval: number;
  readonly #timer: NodeJS.Timeout;
  #cursor = "0";
  #busy = false;
  #failing = false;
  #paused = false;
  #stopped = false;

  constructor(context: ConsumerContext, holder: Holder) {
    this.#context = context;
    this.#holder = holder;
    this.#interval = Math.ceil(Math.min(context.lease / 5, 1000));
    this.#timer = setInterval(() => this.#tick(), this.#interval);
  }

  stop(): void {
    this.#stopped = true;
    clearInterval(this.#timer);
  }

  #tick(): void {
    if (this.#busy || this.#failing) this.#giveUpExpired();
    if (!this.#busy) void this.#round();
  }

  /** If Redis is unreachable, work must stop before its lock expires and another worker can start it. */
  #giveUpExpired(): void {
    const oldest = performance.now() - this.#context.lease + this.#interval;
    for (const claim of this.#holder.claims()) {
      if (claim.renewedAt < oldest && !claim.ending) this.#holder.lose(claim);
    }
  }

  async #round(): Promise<void> {
    const { receiver } = this.#context;
    this.#busy = true;
    try {
      await this.#renew();
      if (this.#failing) receiver.trouble(ACTIVITY);
      this.#failing = false;
      this.#holder.poll();
    } catch (error) {
      if (this.#stopped) return;
      this.#failing = true;
      if (error instanceof NewerFormatError) receiver.fail(error);
      else receiver.trouble(ACTIVITY, error);
    } finally {
      this.#busy = false;
    }
  }

  async #renew(): Promise<void> {
    const { connection, keys, lease } = this.#context;
    const held = this.#holder.claims();
    const askedAt = performance.now();
    const claims =
      held.length <= FEW_LOCKS ? held : held.filter((claim) => claim.renewedAt < askedAt - lease / 4);
    const locks = JSON.stringify(claims.map((claim) => claim.lock));
    const reply = await connection.script(MAINTENANCE, keys, [lease, this.#interval, this.#cursor, locks]);
    const [positions, cursor, paused] = reply as [number[], Buffer, number];
    const lost = new Set(positions);
    for (const [at, claim] of claims.entries()) {
      if (!lost.has(at)) claim.renewedAt = askedAt;
      else if (!claim.ending) this.#holder.lose(claim);
    }
    this.#cursor = cursor.toString();
    this.#notePause(paused === 1);
  }

  #notePause(paused: boolean): void {
    const { log, keys } = this.#context;
    if (paused === this.#paused) return;
    this.#paused = paused;
    if (paused)
      log.warn({ queue: keys.name }, "The queue is paused in BullMQ. Resume it to continue processing.");
    else log.info({ queue: keys.name }, "The queue is no longer paused.");
  }
}
