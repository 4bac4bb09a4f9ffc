import { ignore } from "../../../base/maybe-async.js";
import { type Cluster, partitionId, type TopicPartition } from "./cluster.js";
import { errorType, explainDenial, MissingTopicError } from "./errors.js";
import { ProduceBatcher } from "./produce-batcher.js";
import { type Batch, signBatch, type WireRecord, writeBatch, type Writer } from "./write-batch.js";

/** Reading one record means fetching its whole batch, so batches stay well under the usual limit. */
const MAX_BATCH = 256 * 1024;

interface Stream {
  /** One batch is in flight for each partition, which is what keeps order through retries. */
  turn: Promise<unknown>;
  writer: Writer | undefined;
}

/** An idempotent producer with acks from all replicas in sync. */
export class Producer {
  readonly #cluster: Cluster;
  readonly #streams = new Map<string, Stream>();
  readonly #batcher = new ProduceBatcher();
  #identity: Promise<Writer> | undefined;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  /** Resolves with the offset of the first record. `limit` is the topic's `max.message.bytes`. */
  append(partition: TopicPartition, records: readonly WireRecord[], limit: number): Promise<number> {
    const stream = this.#streams.get(partitionId(partition)) ?? {
      turn: Promise.resolve(),
      writer: undefined,
    };
    this.#streams.set(partitionId(partition), stream);
    const appended = stream.turn.then(async () => {
      let first: number | undefined;
      for (let sent = 0; sent < records.length;) {
        const batch = writeBatch(records, sent, Math.min(limit, MAX_BATCH));
        const offset = await this.#store(partition, stream, batch);
        first ??= offset;
        sent += batch.count;
      }
      return first ?? -1;
    });
    stream.turn = appended.catch(ignore);
    return appended;
  }

  async #store(partition: TopicPartition, stream: Stream, batch: Batch): Promise<number> {
    try {
      return await this.#cluster.persist(() => this.#attempt(partition, stream, batch));
    } catch (error) {
      // The batch may yet arrive. With its sequence number, the next would be dropped as a repeat.
      this.#retire(stream);
      throw explainDenial(error, "Write", `the topic "${partition.topic}"`);
    }
  }

  async #attempt(partition: TopicPartition, stream: Stream, batch: Batch): Promise<number> {
    if (!(await this.#cluster.metadata(partition.topic)).leaders)
      throw new MissingTopicError(partition.topic);
    const writer = (stream.writer ??= await this.#identify());
    const link = this.#cluster.link(await this.#cluster.leader(partition));
    try {
      const offset = await this.#batcher.post(link, partition, signBatch(batch, writer));
      stream.writer = { ...writer, sequence: (writer.sequence + batch.count) % 2 ** 31 };
      return offset;
    } catch (error) {
      const type = errorType(error);
      if (type === "OUT_OF_ORDER_SEQUENCE_NUMBER" || type === "UNKNOWN_PRODUCER_ID") this.#retire(stream);
      throw error;
    }
  }

  #retire(stream: Stream): void {
    stream.writer = this.#identity = undefined;
  }

  #identify(): Promise<Writer> {
    const request = { transactionalId: null, transactionTimeout: 60_000 };
    return (this.#identity ??= this.#cluster
      .any((link) => link.call((broker) => broker.initProducerId(request)))
      .then(
        ({ producerId, producerEpoch }) => ({ id: BigInt(producerId), epoch: producerEpoch, sequence: 0 }),
        (error: unknown) => {
          this.#identity = undefined;
          throw error;
        },
      ));
  }
}
