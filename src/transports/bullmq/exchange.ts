import { randomUUID } from "node:crypto";
import { backOff, BROKER_BACK_OFF } from "../../base/back-off.js";
import type { Receiver } from "../contract.js";
import type { QueueKeys } from "./address.js";
import { type Change, Claim, wellFormed } from "./claim.js";
import type { Connection } from "./connection.js";
import type { StoredJob } from "./job-format.js";
import { encodeLetter } from "./letter-store.js";
import { EXCHANGE } from "./lua/exchange.js";
import { CALL_LIMITS } from "./lua/script.js";

/**
 * A retried exchange returns the same jobs, so each try gets more time. Otherwise a huge job would time out
 * for ever.
 */
const MORE_MS_EACH_TRY = 5000;
const MOST_EXTRA_MS = 30_000;

const PREFETCH_WINDOW_MS = 50;

export interface PendingChange {
  readonly claim: Claim;
  readonly change: Change;
  /** For a checkpoint: called once it is stored, or cannot be. */
  readonly ended?: (stored: boolean) => void;
}

export interface Batch {
  readonly changes: readonly PendingChange[];
  readonly args: readonly (string | Buffer)[];
}

export interface Reply {
  /** For each change: empty if it was stored, "lost", or Redis's error. */
  readonly results: readonly string[];
  /** Milliseconds until another job is available: 0 for now, and -1 if that is not known. */
  readonly wait: number;
  readonly jobs: readonly { readonly claim: Claim; readonly data: Buffer }[];
  /** If there was no further job: the major version of the BullMQ that last opened the queue, or 0. */
  readonly bullmqVersion: number | undefined;
}

/** Takes as many changes off the front of `pending` as suit one call. A claim before `firstRecent` counts as old. */
export function takeBatch(pending: PendingChange[], firstRecent: number): Batch {
  const encoded: object[] = [];
  const letters: (string | Buffer)[] = [];
  let bytes = 0;
  for (const { claim, change } of pending) {
    if (encoded.length === CALL_LIMITS.count || bytes >= CALL_LIMITS.bytes) break;
    let letter: object | undefined;
    if (change.kind === "dead") {
      const [id, name, json] = encodeLetter(change.letter);
      bytes += json.length;
      letter = { id, name: wellFormed(name), argument: 6 + letters.push(json) };
    }
    const old = claim.number < firstRecent || undefined;
    encoded.push(Object.assign({ key: claim.job.key, old }, claim.lock, change, letter && { letter }));
  }
  return { changes: pending.splice(0, encoded.length), args: [JSON.stringify(encoded), ...letters] };
}

/** One worker's round trips to Redis, each of which stores changes and claims jobs. */
export class Exchange {
  readonly #connection: Connection;
  readonly #keys: QueueKeys;
  readonly #lease: number;
  readonly #worker = randomUUID();
  #turn = 0;
  #tries = 0;
  #claimed = 0;

  constructor(connection: Connection, keys: QueueKeys, lease: number) {
    this.#connection = connection;
    this.#keys = keys;
    this.#lease = lease;
  }

  /** How many jobs have been claimed so far. */
  get claimed(): number {
    return this.#claimed;
  }

  /** After a rejection it must be called again with the same batch, which then takes effect only once. */
  async run(batch: Batch, wanted: number): Promise<Reply> {
    const askedAt = performance.now();
    const args = [this.#worker, this.#turn, this.#lease, wanted, ...batch.args];
    const extraMs = Math.min(this.#tries++ * MORE_MS_EACH_TRY, MOST_EXTRA_MS);
    const reply = await this.#connection.script(EXCHANGE, this.#keys, args, extraMs);
    this.#tries = 0;
    const [results, wait, fields, bullmqVersion] = reply as [Buffer[], number, Buffer[], number?];
    const token = `${this.#worker}:${this.#turn++}`;
    const jobs = [];
    for (let at = 0; at < fields.length; at += 2) {
      const job = JSON.parse(String(fields[at])) as StoredJob;
      jobs.push({ claim: new Claim(job, token, askedAt, this.#claimed++), data: fields[at + 1] as Buffer });
    }
    return { results: results.map(String), wait, jobs, bullmqVersion };
  }

  async deleteReceipt(): Promise<void> {
    await this.#connection.run((client) => client.del(`${this.#keys.base}postroom:receipt:${this.#worker}`));
  }
}

/** Changes that Redis refused one by one, such as a dead letter that it cannot store. The others go on. */
export class RefusedChanges {
  readonly #receiver: Receiver;
  readonly #closed: AbortSignal;
  readonly #resubmit: (pending: PendingChange) => void;
  readonly #failures = new Map<PendingChange, number>();

  constructor(receiver: Receiver, closed: AbortSignal, resubmit: (pending: PendingChange) => void) {
    this.#receiver = receiver;
    this.#closed = closed;
    this.#resubmit = resubmit;
  }

  retry(pending: PendingChange, reason: string): void {
    const failures = (this.#failures.get(pending) ?? 0) + 1;
    this.#failures.set(pending, failures);
    this.#receiver.trouble(activity(pending), new Error(`Redis refused it: ${reason}`));
    setTimeout(() => this.#resubmit(pending), backOff(BROKER_BACK_OFF, failures)).unref();
  }

  /** The change has been stored, or no longer matters. */
  forget(pending: PendingChange): void {
    if (!this.#failures.delete(pending) || this.#closed.aborted) return;
    for (const other of this.#failures.keys()) if (activity(other) === activity(pending)) return;
    this.#receiver.trouble(activity(pending));
  }
}

function activity({ change }: PendingChange): string {
  return change.kind === "dead" ? "dead-letter write" : "settlement";
}

/**
 * How many jobs a consumer should hold besides the parked ones. Quick jobs are fetched ahead, so that no handler
 * waits for Redis. Slow ones are not, because they would wait here while another worker is idle.
 */
export class PrefetchLimit {
  #since = 0;
  #ended = 0;
  #endedBefore = 0;

  count(ended: number): void {
    this.#roll();
    this.#ended += ended;
  }

  /** Slow jobs that began together also end together, so one round of them does not count as quick. */
  limit(share: number): number {
    this.#roll();
    const beyondOneRound = this.#ended + this.#endedBefore - share;
    return share + Math.min(Math.max(beyondOneRound, 0), share);
  }

  #roll(): void {
    const age = performance.now() - this.#since;
    if (age < PREFETCH_WINDOW_MS) return;
    this.#endedBefore = age < 2 * PREFETCH_WINDOW_MS ? this.#ended : 0;
    this.#ended = 0;
    this.#since += age;
  }
}
