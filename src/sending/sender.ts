import { setImmediate as nextTurn } from "node:timers/promises";
import { ignore, isThenable, type MaybeAsync } from "../base/maybe-async.js";
import { byteLength, type OutgoingRecord } from "../records/record.js";
import type { Transport } from "../transports/contract.js";

type Admission = (record: OutgoingRecord) => string | undefined;

interface Entry {
  readonly records: MaybeAsync<readonly OutgoingRecord[]>;
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

/** The most that one write holds, unless a single call brings more. */
export const BATCH_RECORDS = 2000;
export const BATCH_BYTES = 4 * 1024 * 1024;

/** The transport cannot take this record, whatever state the broker is in. */
export class NotAdmittedError extends Error {
  override readonly name = "NotAdmittedError";
}

/** Writes to one queue in the order of the calls, one write at a time. Calls made side by side share one. */
export class Sender {
  readonly queue: string;
  readonly #transport: () => Promise<Transport>;
  #waiting: Entry[] = [];
  #admission: Admission | undefined;
  #writing: Promise<void> | undefined;

  constructor(queue: string, transport: () => Promise<Transport>) {
    this.queue = queue;
    this.#transport = transport;
  }

  /** Resolves once the records are stored. Records that an async schema is still checking keep their place. */
  send(records: Entry["records"]): Promise<void> {
    if (isThenable(records)) records.then(ignore, ignore);
    return new Promise((resolve, reject) => {
      this.#waiting.push({ records, resolve, reject });
      this.#writing ??= this.#writeAll();
    });
  }

  /** The test that `send` applies to each record, for a caller that must know before it sends any. */
  async admission(): Promise<Admission> {
    return (this.#admission ??= await (await this.#transport()).admission(this.queue));
  }

  async idle(): Promise<void> {
    await this.#writing;
  }

  async #writeAll(): Promise<void> {
    await nextTurn();
    while (this.#waiting.length > 0) {
      const entries = this.#waiting;
      this.#waiting = [];
      try {
        await this.#write(entries);
      } catch (error) {
        // Later calls fail with it: stored behind a gap, they would break their keys' order.
        for (const entry of [...entries, ...this.#waiting.splice(0)]) entry.reject(error);
      }
    }
    this.#writing = undefined;
  }

  async #write(entries: readonly Entry[]): Promise<void> {
    const admission = await this.admission();
    const transport = await this.#transport();
    let batch: OutgoingRecord[] = [];
    let included: Entry[] = [];
    let bytes = 0;
    for (const [at, entry] of entries.entries()) {
      try {
        const records = isThenable(entry.records) ? await entry.records : entry.records;
        for (const record of records) admit(admission, record);
        for (const record of records) {
          batch.push(record);
          bytes += byteLength(record.body);
        }
        included.push(entry);
      } catch (error) {
        entry.reject(error);
      }
      if (batch.length < BATCH_RECORDS && bytes < BATCH_BYTES && at < entries.length - 1) continue;
      if (batch.length > 0) await transport.send(this.queue, batch);
      for (const stored of included) stored.resolve();
      [batch, included, bytes] = [[], [], 0];
    }
  }
}

export function admit(admission: Admission, record: OutgoingRecord): void {
  const refusal = admission(record);
  if (refusal !== undefined) throw new NotAdmittedError(refusal);
}
