import { ConfigError } from "../../../base/config-error.js";
import { errorMessage } from "../../../base/describe-error.js";
import { decompress } from "./compression.js";
import { crc32c } from "./crc32c.js";
import { UnreadableBatchError } from "./errors.js";
import type { Fetched } from "./fetch.js";
import { BatchRecords, int64 } from "./read-records.js";
import { BATCH_HEADER } from "./write-batch.js";

// kafkajs's decoder takes a whole response at once, loses the order of headers, mistakes one named
// "constructor" for a repeat, and overflows the stack on a large batch.

export interface StoredBatch {
  /** Decoded as they are asked for. A decoded record shares no memory with the response. */
  readonly records: BatchRecords | readonly never[];
  /** The offset to fetch next. Offsets have gaps, so it cannot be derived from the records. */
  readonly next: number;
  /** The epoch of the leader that stored it. The CRC does not cover this. */
  readonly leaderEpoch: number;
}

const CODEC = 0x07;
const TRANSACTIONAL = 0x10;
const CONTROL = 0x20;

/** The offset and the length, which the length does not count. */
const LOG_OVERHEAD = 12;

/**
 * The whole batches of a response, each checked against its CRC. Markers and aborted transactions are
 * batches with no records. `wantsBody` spares the work on bodies that nobody will read: they come as empty
 * text. Throws an UnreadableBatchError on reaching bytes that are not a batch.
 */
export async function* readBatches(
  fetched: Fetched,
  wantsBody: (offset: number) => boolean = () => true,
): AsyncGenerator<StoredBatch> {
  const { bytes, from } = fetched;
  const aborts = fetched.aborted.toSorted((a, b) => b.offset - a.offset);
  const aborting = new Set<number>();
  // A damaged batch cannot be trusted for its own offset, so errors name the one that was expected.
  let expected = from.offset;
  let previousEnd = 0;
  const unreadable = (reason: string): Error =>
    new UnreadableBatchError({ ...from, offset: expected }, reason);
  for (let at = 0, end; at + LOG_OVERHEAD <= bytes.length; at = end) {
    const length = bytes.readInt32BE(at + 8);
    end = at + LOG_OVERHEAD + length;
    // The broker cuts the last batch off wherever the size limit falls.
    if (end > bytes.length) return;
    const batch = bytes.subarray(at, Math.max(at, end));
    if (batch[16] === 0 || batch[16] === 1)
      throw unreadable("It is corrupt, or in a format from before Kafka 0.11.");
    if (batch.length < BATCH_HEADER || batch[16] !== 2) throw unreadable("Its header is corrupt.");
    if (crc32c(batch.subarray(21)) !== batch.readUInt32BE(17))
      throw unreadable("It is corrupt: its CRC does not match.");
    const base = int64(batch, 0);
    const next = base + batch.readInt32BE(23) + 1;
    // The CRC does not cover the base offset. Compaction leaves gaps, but none leads past the next batch or the end.
    // A batch that starts just at the end is no error: it was stored while the broker answered.
    const following = end + 8 <= bytes.length ? int64(bytes, end) : Infinity;
    const jumps = base > expected && (next > following || (next > fetched.end && base !== fetched.end));
    if (jumps || base < previousEnd || next <= base || !Number.isSafeInteger(next))
      throw unreadable("It is corrupt: its offsets are out of order.");

    const attributes = batch.readInt16BE(21);
    const producer = int64(batch, 43);
    for (let abort = aborts.at(-1); abort && abort.offset < next; abort = aborts.at(-1)) {
      aborting.add(abort.producer);
      aborts.pop();
    }
    if (attributes & CONTROL) aborting.delete(producer);
    const hidden = attributes & CONTROL || (attributes & TRANSACTIONAL && aborting.has(producer));
    let records: StoredBatch["records"] = [];
    if (!hidden && batch.readInt32BE(57) !== 0) {
      let content = batch.subarray(BATCH_HEADER);
      if (attributes & CODEC) {
        content = await decompress(attributes & CODEC, content).catch((error: unknown) => {
          throw error instanceof ConfigError ? error : unreadable(errorMessage(error));
        });
      }
      records = new BatchRecords({ ...from, offset: expected }, batch, content, wantsBody);
    }
    yield { records, next, leaderEpoch: batch.readInt32BE(12) };
    previousEnd = next;
    expected = Math.max(expected, next);
  }
}

/** As `readBatches`, for the answer of `fetchOnce`: unless that is empty, it must lead past the offset asked for. */
export async function* readWholeBatches(
  fetched: Fetched,
  wantsBody: (offset: number) => boolean,
): AsyncGenerator<StoredBatch> {
  let next = 0;
  for await (const batch of readBatches(fetched, wantsBody)) {
    ({ next } = batch);
    yield batch;
  }
  if (fetched.bytes.length > 0 && next <= fetched.from.offset)
    throw new UnreadableBatchError(fetched.from, "Its length or its offset is corrupt.");
}
