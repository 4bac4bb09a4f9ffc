import { randomInt } from "node:crypto";
import type { OutgoingRecord } from "../../records/record.js";
import { type Cluster, groupBy } from "./client/cluster.js";
import { MissingTopicError } from "./client/errors.js";
import { partitionOf } from "./client/partitioner.js";
import type { Producer } from "./client/producer.js";
import { sizeAlone } from "./client/write-batch.js";
import type { Topic } from "./topics.js";
import { isNewer, toWire } from "./wire-record.js";

const USE_OUTBOX = 'Set the "outbox" option (--outbox) to a PostgreSQL URL to send such messages.';

/** Writes records to the topic of a queue. */
export class Sender {
  readonly #topic: Topic;
  readonly #cluster: Cluster;
  readonly #producer: Producer;
  /** Records with no key go to each partition in turn. */
  #turn = randomInt(2 ** 16);
  #limit = 0;

  constructor(cluster: Cluster, producer: Producer, topic: Topic) {
    this.#cluster = cluster;
    this.#producer = producer;
    this.#topic = topic;
  }

  async admission(): Promise<(record: OutgoingRecord) => string | undefined> {
    this.#limit = await this.#topic.prepare();
    return (record) => {
      if (record.delay) {
        return `Kafka has no delayed delivery, so a message with "delay" or "at" is refused. ${USE_OUTBOX}`;
      }
      if (record.unique !== undefined) {
        return `Kafka does not remember message ids, so a message with "unique" is refused. ${USE_OUTBOX}`;
      }
      if (isNewer(record)) {
        return "The header postroom-format is reserved, and this value would stop every worker. Rename it.";
      }
      if (record.key === null && this.#topic.isCompacted) {
        return `The topic "${this.#topic.name}" is compacted, so it takes no record without a key. Give the message one.`;
      }
      const size = sizeAlone(toWire(record));
      if (size <= this.#limit) return undefined;
      return (
        `The record is too large: it takes ${size} bytes, and the topic "${this.#topic.name}" allows ` +
        `${this.#limit}. Raise its max.message.bytes, or send a reference to the data.`
      );
    };
  }

  send(records: readonly OutgoingRecord[]): Promise<void> {
    const topic = this.#topic.name;
    return this.#topic.writing(async (limit) => {
      this.#limit = limit;
      const { length: count } = await this.#cluster.persist(() => this.#cluster.partitions(topic));
      if (count === 0) throw new MissingTopicError(topic);
      const shares = groupBy(records.map(toWire), ({ key }) =>
        key === null ? this.#turn++ % count : partitionOf(key, count),
      );
      // All of them, even after a failure: nothing may still be on its way when the next send starts.
      const results = await Promise.allSettled(
        Array.from(shares, ([index, share]) => this.#producer.append({ topic, index }, share, limit)),
      );
      for (const result of results) if (result.status === "rejected") throw result.reason;
    });
  }
}
