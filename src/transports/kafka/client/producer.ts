import { ignore } from "../../../base/maybe-async.js";
import type { Cluster } from "./cluster.js";
import { type Compression, type Compressor, loadCompressor } from "./compression.js";
import { errorType, explainDenial, MissingTopicError, throwIfError } from "./errors.js";
import { ProduceBatcher } from "./produce-batcher.js";
import { partitionId, type Request, type TopicPartition } from "./wire.js";
import { type Batch, type ProducerState, signBatch, type WireRecord, writeBatch } from "./write-batch.js";

/** Reading one record means fetching its whole batch, so batches stay well under the usual limit. */
const USUAL_BATCH = 256 * 1024;
/** After this, larger batches are tried again, in case the topic's limit was raised. */
const LEARNED_LIMIT_AGE = 60_000;

const TOO_LARGE = new Set(["MESSAGE_TOO_LARGE", "RECORD_LIST_TOO_LARGE"]);

interface Stream {
  /** One batch is in flight for each partition, which is what keeps order through retries. */
  turn: Promise<unknown>;
  producer: ProducerState | undefined;
  /** A batch size below that of the last batch that the broker found too large. */
  learned: { readonly limit: number; readonly until: number } | undefined;
}

export interface Appended {
  /** The offset of the first record, or -1 if that is not known. */
  readonly offset: number;
  /** The records that the broker refused even alone, by their index. */
  readonly refused: ReadonlyMap<number, Error>;
}

export function isTooLarge(error: unknown): boolean {
  return TOO_LARGE.has(errorType(error) ?? "");
}

/** An idempotent producer with acks from all replicas in sync. */
export class Producer {
  readonly #cluster: Cluster;
  readonly #compression: Compression;
  readonly #largestBatch: number;
  readonly #streams = new Map<string, Stream>();
  readonly #batcher: ProduceBatcher;
  #compressor: Promise<Compressor | undefined> | undefined;
  #identity: Promise<ProducerState> | undefined;

  constructor(cluster: Cluster, compression: Compression, largestBatch = USUAL_BATCH) {
    this.#largestBatch = largestBatch;
    this.#cluster = cluster;
    this.#compression = compression;
    this.#batcher = new ProduceBatcher(compression === "zstd");
  }

  compressor(): Promise<Compressor | undefined> {
    return (this.#compressor ??= loadCompressor(this.#compression));
  }

  /**
   * Stores the records in order. `limit` is the topic's `max.message.bytes` as far as it is known, but the
   * broker is the judge: a batch that it refuses for its size or its records is split, as in KIP-126. After
   * a record that is refused alone, the rest are stored or not as `onRefusal` says.
   */
  append(
    partition: TopicPartition,
    records: readonly WireRecord[],
    limit: number,
    onRefusal: "continue" | "stop",
  ): Promise<Appended> {
    const id = partitionId(partition);
    const stream = this.#streams.get(id) ?? {
      turn: Promise.resolve(),
      producer: undefined,
      learned: undefined,
    };
    this.#streams.set(id, stream);
    const appended = stream.turn.then(async () => {
      const compressor = await this.compressor();
      const refused = new Map<number, Error>();
      let first: number | undefined;
      // Halved to find a record that the broker refuses, and doubled again after each success.
      let most = Infinity;
      for (let at = 0; at < records.length && (refused.size === 0 || onRefusal === "continue");) {
        const learned =
          stream.learned && performance.now() < stream.learned.until ? stream.learned.limit : limit;
        const batch = writeBatch(
          records,
          at,
          { bytes: Math.min(limit, learned, this.#largestBatch), count: most },
          compressor,
        );
        try {
          const offset = await this.#store(partition, stream, batch);
          first ??= offset;
          most *= 2;
        } catch (error) {
          if (!isTooLarge(error) && errorType(error) !== "INVALID_RECORD") throw error;
          if (batch.count > 1) {
            if (isTooLarge(error))
              stream.learned = { limit: batch.plainSize / 2, until: performance.now() + LEARNED_LIMIT_AGE };
            else most = batch.count >> 1;
            continue;
          }
          refused.set(at, error as Error);
        }
        at += batch.count;
      }
      return { offset: first ?? -1, refused };
    });
    stream.turn = appended.catch(ignore);
    return appended;
  }

  async #store(partition: TopicPartition, stream: Stream, batch: Batch): Promise<number> {
    let attempts = 0;
    try {
      return await this.#cluster.persist(() => (attempts++, this.#attempt(partition, stream, batch)));
    } catch (error) {
      // The batch may be stored or may yet arrive. With its sequence number, the next would be dropped as a repeat.
      if (attempts > 1 || !isTooLarge(error)) this.#retire(stream);
      throw explainDenial(error, "Write", `the topic "${partition.topic}"`);
    }
  }

  async #attempt(partition: TopicPartition, stream: Stream, batch: Batch): Promise<number> {
    if (!(await this.#cluster.metadata(partition.topic))) throw new MissingTopicError(partition.topic);
    const producer = (stream.producer ??= await this.#identify());
    const signed = signBatch(batch, producer);
    const link = this.#cluster.link((await this.#cluster.leader(partition)).address, "produce");
    try {
      const offset = await this.#batcher.produce(link, partition, signed);
      stream.producer = { ...producer, sequence: (producer.sequence + batch.count) % 2 ** 31 };
      return offset;
    } catch (error) {
      const type = errorType(error);
      if (type === "OUT_OF_ORDER_SEQUENCE_NUMBER" || type === "UNKNOWN_PRODUCER_ID") this.#retire(stream);
      throw error;
    }
  }

  #retire(stream: Stream): void {
    stream.producer = this.#identity = undefined;
  }

  #identify(): Promise<ProducerState> {
    return (this.#identity ??= this.#cluster.any(INIT_PRODUCER_ID).catch((error: unknown) => {
      this.#identity = undefined;
      throw error;
    }));
  }
}

const INIT_PRODUCER_ID: Request<ProducerState> = {
  api: { name: "InitProducerId", key: 22, versions: [0, 1], clientThrottlesFrom: 1 },
  write: (body) => void body.string(null).int32(60_000), // No transactional id, so the time-out is not used.
  read(body) {
    throwIfError(body.throttle().int16(), "to give this producer an id");
    return { id: body.bigInt64(), epoch: body.int16(), sequence: 0 };
  },
};
