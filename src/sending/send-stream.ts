import { ConfigError } from "../base/config-error.js";
import { errorMessage } from "../base/describe-error.js";
import { isThenable, type MaybeAsync } from "../base/maybe-async.js";
import { byteLength, type OutgoingRecord } from "../records/record.js";
import { admit, BATCH_BYTES, BATCH_RECORDS, type Sender } from "./sender.js";

export type Items<T> = Iterable<T> | AsyncIterable<T>;

type Write = Sender["send"];

interface Stream<T> {
  readonly sender: Sender;
  readonly toRecord: (item: T) => MaybeAsync<OutgoingRecord>;
  /** Default: `sender.send`. */
  readonly write?: Write;
}

/**
 * Sends any number of items, and counts them. An array is checked whole first, so one bad item sends none.
 * Any other iterable is sent as it comes, in bounded memory, up to its first bad item. An error has `sent`:
 * how many are known to be stored.
 */
export async function sendStream<T>(items: Items<T>, stream: Stream<T>): Promise<{ sent: number }> {
  if (!isIterable(items))
    throw new ConfigError(
      "The messages to send must be an array or another iterable. Put a single one in an array.",
    );
  const write: Write = stream.write ?? ((records) => stream.sender.send(records));
  // A copy, since the caller may empty its array as soon as this returns.
  return Array.isArray(items)
    ? sendArray(Array.from<T>(items), stream, write)
    : sendIterable(items, stream, write);
}

/**
 * Reserves its position in the sender's queue before any `await`, so that a later call cannot overtake it.
 */
async function sendArray<T>(items: readonly T[], stream: Stream<T>, write: Write): Promise<{ sent: number }> {
  const checked = checkAll(items, stream);
  const writes: Promise<void>[] = [];
  let sent = 0;
  for (let at = 0; at < items.length; at += BATCH_RECORDS) {
    const end = Math.min(at + BATCH_RECORDS, items.length);
    // After the broker has refused a record, later writes still succeed. A caller may resume from `sent`.
    const count = (): void => void (sent = sent === at ? end : sent);
    writes.push(write(checked.then((records) => records.slice(at, end))).then(count));
  }
  const failure = (await Promise.allSettled([checked, ...writes])).find((end) => end.status === "rejected");
  if (failure) throw withSent(failure.reason, sent);
  return { sent };
}

async function checkAll<T>(items: readonly T[], { sender, toRecord }: Stream<T>): Promise<OutgoingRecord[]> {
  const records: OutgoingRecord[] = [];
  for (const item of items) {
    try {
      const made = toRecord(item);
      records.push(isThenable(made) ? await made : made);
    } catch (error) {
      throw aboutItem(records.length, error);
    }
  }
  const admission = await sender.admission();
  records.forEach((record, index) => {
    try {
      admit(admission, record);
    } catch (error) {
      throw aboutItem(index, error);
    }
  });
  return records;
}

async function sendIterable<T>(items: Items<T>, stream: Stream<T>, write: Write): Promise<{ sent: number }> {
  const writer = new BatchWriter(write);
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
        throw aboutItem(index, error);
      }
      index++;
      if (writer.add(record)) await writer.flushed();
    }
    await writer.flushed();
  } catch (thrown) {
    const error = await writer.flushed().then(
      () => thrown,
      (failure: unknown) => failure,
    );
    throw withSent(error, writer.sent);
  }
  return { sent: writer.sent };
}

function aboutItem(index: number, error: unknown): unknown {
  if (error instanceof Error) error.message = `Item ${index}: ${error.message}`;
  return error;
}

/**
 * Copies the error, because calls that shared a write get the same error but each needs its own `sent` count.
 */
function withSent(thrown: unknown, sent: number): Error {
  const error = thrown instanceof Error && !("sent" in thrown) ? thrown : new Error(errorMessage(thrown));
  return Object.assign(error, { sent });
}

/** Writes whatever has accumulated as soon as the last write ends, so that a slow source is not held up. */
class BatchWriter {
  sent = 0;
  readonly #write: Write;
  #batch: OutgoingRecord[] = [];
  #bytes = 0;
  #writing: Promise<void> | undefined;
  #failure: { error: unknown } | undefined;

  constructor(write: Write) {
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
