import { setImmediate as nextTurn } from "node:timers/promises";
import { batches } from "../base/batches.js";
import { isThenable, type MaybeAsync } from "../base/maybe-async.js";
import { byteLength, type OutgoingRecord } from "../records/record.js";
import { RecordRefusedError, type Transport } from "../transports/contract.js";
import { withCurrentDelays } from "./outgoing.js";

type Admission = (record: OutgoingRecord) => string | undefined;

/** What a sender writes to: a transport, or an application's transaction. */
export type SendTarget = Pick<Transport, "admission" | "send">;

interface Entry {
  /** Undefined while an async schema is still checking them. */
  records: readonly OutgoingRecord[] | undefined;
  readonly since: number;
  readonly mayHaveKey: boolean;
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

/** The most that one write holds, unless a single call brings more. */
export const BATCH_RECORDS = 2000;
export const BATCH_BYTES = 4 * 1024 * 1024;

/** How long a call whose schema has not answered holds back all later calls. */
const HOLD = 1000;

/** The transport cannot take this record, whatever state the broker is in. */
export class NotAdmittedError extends Error {
  override readonly name = "NotAdmittedError";
}

/** Writes to one queue in the order of the calls, one write at a time. Concurrent calls share a write. */
export class Sender {
  readonly queue: string;
  readonly #transport: () => Promise<SendTarget>;
  readonly #busy: Set<Sender> | undefined;
  #waiting: Entry[] = [];
  #admission: Admission | undefined;
  #writing: Promise<void> | undefined;
  /** Set while `#writeAll` waits for a schema. */
  #onChange: (() => void) | undefined;

  /** It is in the set `busy` for as long as it has something to write. */
  constructor(queue: string, transport: () => Promise<SendTarget>, busy?: Set<Sender>) {
    this.queue = queue;
    this.#transport = transport;
    this.#busy = busy;
  }

  /**
   * Resolves once the records are stored. Records that an async schema is still checking keep their place for a
   * second. After that only calls that could share their key wait for them.
   */
  send(records: MaybeAsync<readonly OutgoingRecord[]>, mayHaveKey = true): Promise<void> {
    return new Promise((resolve, reject) => {
      if (!isThenable(records)) {
        this.#waiting.push({ records, since: 0, mayHaveKey, resolve, reject });
        this.#wake();
        return;
      }
      const entry: Entry = { records: undefined, since: performance.now(), mayHaveKey, resolve, reject };
      this.#waiting.push(entry);
      const checked = (made: readonly OutgoingRecord[]): void => {
        entry.records = made;
        this.#wake();
      };
      records.then(checked, (error: unknown) => {
        entry.reject(error);
        checked([]);
      });
      this.#wake();
    });
  }

  /** The test that `send` applies to each record, for a caller that must know before it sends any. */
  async admission(): Promise<Admission> {
    return (this.#admission ??= await (await this.#transport()).admission(this.queue));
  }

  async idle(): Promise<void> {
    await this.#writing;
  }

  #wake(): void {
    this.#onChange?.();
    this.#writing ??= this.#writeAll();
  }

  async #writeAll(): Promise<void> {
    this.#busy?.add(this);
    await nextTurn();
    while (this.#waiting.length > 0) {
      const entries = this.#takeReady();
      try {
        await (entries.length > 0 ? this.#write(entries) : this.#untilChange());
      } catch (error) {
        // Later calls fail too, because storing them after a gap would break the order of their keys.
        for (const entry of [...entries, ...this.#waiting.splice(0)]) entry.reject(error);
      }
    }
    this.#writing = undefined;
    this.#busy?.delete(this);
  }

  #takeReady(): Entry[] {
    const [all, ready, now] = [this.#waiting, [] as Entry[], performance.now()];
    this.#waiting = [];
    let holdsAll = false;
    let holdsKeys = false;
    for (const entry of all) {
      if (entry.records === undefined) {
        holdsAll ||= now - entry.since < HOLD;
        holdsKeys ||= entry.mayHaveKey;
      }
      const waits =
        !entry.records || holdsAll || (holdsKeys && entry.records.some(({ key }) => key !== null));
      (waits ? this.#waiting : ready).push(entry);
    }
    return ready;
  }

  async #untilChange(): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    await new Promise<void>((resolve) => {
      this.#onChange = resolve;
      timer = setTimeout(resolve, HOLD / 10);
    });
    clearTimeout(timer);
    this.#onChange = undefined;
    await nextTurn();
  }

  async #write(entries: readonly Entry[]): Promise<void> {
    const admission = this.#admission ?? (await this.admission());
    const transport = await this.#transport();
    const admitted = entries.filter(({ records = [], reject }) => {
      try {
        for (const record of records) admit(admission, record);
        return true;
      } catch (error) {
        reject(error);
        return false;
      }
    });
    const limits = { count: BATCH_RECORDS, bytes: BATCH_BYTES };
    for (const batch of batches(admitted, limits, bytesOf)) {
      const records = recordsOf(batch);
      try {
        if (records.length > 0) await transport.send(this.queue, withCurrentDelays(records));
      } catch (error) {
        if (!(error instanceof RecordRefusedError && error.refused)) throw error;
        rejectRefused(batch, error.refused);
      }
      for (const stored of batch) stored.resolve();
    }
  }
}

/** `flatMap` is slow, and most batches have one entry. */
function recordsOf(entries: readonly Entry[]): readonly OutgoingRecord[] {
  return entries.length === 1 ? (entries[0]?.records ?? []) : entries.flatMap(({ records }) => records ?? []);
}

/** Every record counts for a minimum size, so that the byte limit also bounds the number of records. */
function bytesOf({ records = [] }: Entry): number {
  let bytes = 0;
  for (const { body } of records) bytes += Math.max(byteLength(body), BATCH_BYTES / BATCH_RECORDS);
  return bytes;
}

/** The broker has stored all other records, so only the calls that hold a refused one fail. */
function rejectRefused(entries: readonly Entry[], refused: ReadonlyMap<number, string>): void {
  let first = 0;
  for (const { records = [], reject } of entries) {
    const reason = records.map((_, at) => refused.get(first + at)).find((found) => found !== undefined);
    if (reason !== undefined) reject(new RecordRefusedError(reason));
    first += records.length;
  }
}

export function admit(admission: Admission, record: OutgoingRecord): void {
  const refusal = admission(record);
  if (refusal !== undefined) throw new NotAdmittedError(refusal);
}
