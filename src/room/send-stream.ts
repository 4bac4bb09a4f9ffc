import { ConfigError } from "../base/config-error.js";
import { errorMessage } from "../base/describe-error.js";
import { isThenable, type MaybeAsync } from "../base/maybe-async.js";
import { byteLength, type OutgoingRecord } from "../records/record.js";
import { admit, BATCH_BYTES, BATCH_RECORDS, type Sender } from "./sender.js";

export type Items<T> = Iterable<T> | AsyncIterable<T>;

interface Stream<T> {
  readonly sender: Sender;
  readonly toRecord: (item: T) => MaybeAsync<OutgoingRecord>;
  /** Default: `sender.send`. */
  readonly write?: (records: readonly OutgoingRecord[]) => Promise<void>;
}

/**
 * Sends any number of items in bounded memory, and counts them. An array is checked whole first, so one bad
 * item sends none. Any other iterable is sent as it comes, up to its first bad item. An error has `sent`:
 * how many are known to be stored.
 */
export async function sendStream<T>(items: Items<T>, stream: Stream<T>): Promise<{ sent: number }> {
  if (!isIterable(items)) throw new ConfigError("The messages to send must be an array or another iterable.");
  const writer = new BatchWriter(stream.write ?? ((records) => stream.sender.send(records)));
  const checked: OutgoingRecord[] | undefined = Array.isArray(items) ? [] : undefined;
  let index = 0;
  try {
    const admission = await stream.sender.admission();
    for await (const item of items) {
      let record: OutgoingRecord;
      try {
        const made = stream.toRecord(item);
        record = isThenable(made) ? await made : made;
        admit(admission, record);
      } catch (error) {
        if (error instanceof Error) error.message = `Item ${index}: ${error.message}`;
        throw error;
      }
      index++;
      if (checked) checked.push(record);
      else if (writer.add(record)) await writer.flushed();
    }
    for (const record of checked ?? []) if (writer.add(record)) await writer.flushed();
    await writer.flushed();
  } catch (thrown) {
    const error = await writer.flushed().then(
      () => thrown,
      (failure: unknown) => failure,
    );
    throw Object.assign(error instanceof Error ? error : new Error(errorMessage(error)), {
      sent: writer.sent,
    });
  }
  return { sent: writer.sent };
}

/** Writes whatever has gathered as soon as the last write ends, so that a slow source is not held up. */
class BatchWriter {
  sent = 0;
  readonly #write: (records: readonly OutgoingRecord[]) => Promise<void>;
  #batch: OutgoingRecord[] = [];
  #bytes = 0;
  #writing: Promise<void> | undefined;
  #failure: { error: unknown } | undefined;

  constructor(write: (records: readonly OutgoingRecord[]) => Promise<void>) {
    this.#write = write;
  }

  /** True if the caller must wait for `flushed` before it adds more. */
  add(record: OutgoingRecord): boolean {
    if (this.#failure) return true;
    this.#batch.push(record);
    this.#bytes += byteLength(record.body);
    this.#writing ??= this.#writeAll();
    return this.#batch.length >= BATCH_RECORDS || this.#bytes >= BATCH_BYTES;
  }

  async flushed(): Promise<void> {
    await this.#writing;
    if (this.#failure) throw this.#failure.error;
  }

  async #writeAll(): Promise<void> {
    await new Promise(setImmediate);
    try {
      while (this.#batch.length > 0) {
        const batch = this.#batch;
        [this.#batch, this.#bytes] = [[], 0];
        await this.#write(batch);
        this.sent += batch.length;
      }
    } catch (error) {
      this.#failure = { error };
    }
    this.#writing = undefined;
  }
}

function isIterable(items: unknown): boolean {
  return (
    typeof items === "object" && items !== null && (Symbol.iterator in items || Symbol.asyncIterator in items)
  );
}
