import { randomUUID } from "node:crypto";
import type { QueueKeys } from "./address.js";
import { BATCH_BYTES, BATCH_COUNT } from "./batches.js";
import { type Change, Claim, type StoredJob, wellFormed } from "./claim.js";
import type { Connection } from "./connection.js";
import { letterJobId, letterJobName } from "./letter-store.js";
import { EXCHANGE } from "./lua/exchange.js";

/** A repeat gets the same jobs. If a huge one made it time out, the same limit would do so for ever. */
const MORE_MS_EACH_TRY = 5000;
const MOST_EXTRA_MS = 30_000;

export interface PendingChange {
  readonly claim: Claim;
  readonly change: Change;
  /** For a checkpoint: called once it is stored, or cannot be. */
  readonly ended?: (stored: boolean) => void;
}

export interface Batch {
  readonly changes: readonly PendingChange[];
  readonly args: readonly string[];
}

export interface Reply {
  /** For each change: empty if it was stored, "lost", or Redis's error. */
  readonly results: readonly string[];
  /** Milliseconds until another job can be had: 0 for now, and -1 if that is not known. */
  readonly wait: number;
  readonly jobs: readonly { readonly claim: Claim; readonly data: Buffer }[];
}

/** Takes as many changes off the front of `pending` as suit one call. */
export function takeBatch(pending: PendingChange[]): Batch {
  const encoded: object[] = [];
  const letters: string[] = [];
  let bytes = 0;
  for (const { claim, change } of pending) {
    if (encoded.length === BATCH_COUNT || bytes >= BATCH_BYTES) break;
    let letter: object | undefined;
    if (change.kind === "dead") {
      const json = JSON.stringify(change.letter);
      bytes += json.length;
      const name = wellFormed(letterJobName(change.letter));
      letter = { id: letterJobId(change.letter.id), name, argument: 6 + letters.push(json) };
    }
    encoded.push(Object.assign({ key: claim.job.key }, claim.lock, change, letter && { letter }));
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

  constructor(connection: Connection, keys: QueueKeys, lease: number) {
    this.#connection = connection;
    this.#keys = keys;
    this.#lease = lease;
  }

  /** After a rejection it must be called again with the same batch, which then takes effect only once. */
  async run(batch: Batch, wanted: number): Promise<Reply> {
    const askedAt = performance.now();
    const args = [this.#worker, this.#turn, this.#lease, wanted, ...batch.args];
    const extraMs = Math.min(this.#tries++ * MORE_MS_EACH_TRY, MOST_EXTRA_MS);
    const reply = await this.#connection.script(EXCHANGE, this.#keys, args, extraMs);
    this.#tries = 0;
    const [results, wait, fields] = reply as [Buffer[], number, Buffer[]];
    const token = `${this.#worker}:${this.#turn++}`;
    const jobs = [];
    for (let at = 0; at < fields.length; at += 2) {
      const job = JSON.parse(String(fields[at])) as StoredJob;
      jobs.push({ claim: new Claim(job, token, askedAt), data: fields[at + 1] as Buffer });
    }
    return { results: results.map(String), wait, jobs };
  }

  async deleteReceipt(): Promise<void> {
    await this.#connection.run((client) => client.del(`${this.#keys.base}postroom:receipt:${this.#worker}`));
  }
}
