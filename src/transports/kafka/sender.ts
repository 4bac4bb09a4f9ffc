import { randomInt } from "node:crypto";
import { ConfigError } from "../../base/config-error.js";
import { ignore } from "../../base/maybe-async.js";
import type { OutgoingRecord } from "../../records/record.js";
import { RecordRefusedError } from "../contract.js";
import type { Cluster } from "./client/cluster.js";
import { MAX_DECOMPRESSED } from "./client/compression.js";
import { BrokerError, MissingTopicError } from "./client/errors.js";
import { partitionOf } from "./client/partitioner.js";
import { isTooLarge, type Producer } from "./client/producer.js";
import { groupBy } from "./client/wire.js";
import { sizeAlone, writeBatch } from "./client/write-batch.js";
import type { Topic } from "./topics.js";
import { isNewer, toWire } from "./wire-record.js";

const USE_OUTBOX = 'Set the "outbox" option (--outbox) to a PostgreSQL URL to send such messages.';
const SHRINK = "Raise its max.message.bytes, or send a reference to the data.";
/** Final for one write, but the next may succeed with nothing changed. */
const PASSING = new Set(["UNKNOWN_SERVER_ERROR", "INVALID_PRODUCER_EPOCH"]);
/** How old a topic's limit may be once it has refused a record. */
const RECHECK_LIMIT = 1000;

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
    const compressor = await this.#producer.compressor();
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
      const wire = toWire(record);
      let size = sizeAlone(wire);
      // The broker holds the compressed size against its limit.
      if (compressor && size > this.#limit && size <= MAX_DECOMPRESSED)
        size = writeBatch([wire], 0, { count: 1, bytes: size }, compressor).bytes.length;
      if (size <= this.#limit) return undefined;
      // The caller caches this test, so check periodically whether the limit was raised.
      this.#topic.prepare(RECHECK_LIMIT).then((limit) => (this.#limit = limit), ignore);
      return (
        `The record is too large: it takes ${size} bytes, and the topic "${this.#topic.name}" allows ` +
        `${this.#limit}. ${SHRINK}`
      );
    };
  }

  async send(records: readonly OutgoingRecord[]): Promise<void> {
    try {
      await this.#topic.writing((limit) => this.#write(records, (this.#limit = limit)));
    } catch (error) {
      // Callers wait and try again after any other kind of error.
      if (error instanceof BrokerError && !error.retriable && !PASSING.has(error.type))
        throw new ConfigError(error.message, { cause: error });
      throw error;
    }
  }

  async #write(records: readonly OutgoingRecord[], limit: number): Promise<void> {
    const topic = this.#topic.name;
    const { length: count } = await this.#cluster.persist(() => this.#cluster.partitions(topic));
    if (count === 0) throw new MissingTopicError(topic);
    const wires = records.map(toWire);
    const shares = groupBy(wires, ({ key }) =>
      key === null ? this.#turn++ % count : partitionOf(key, count),
    );
    const reasons = new Map<unknown, string>();
    const appends = Array.from(shares, async ([index, share]) => {
      const { refused } = await this.#producer.append({ topic, index }, share, limit, "continue");
      for (const [at, error] of refused) {
        const advice = `The record is too large for the topic. ${SHRINK}`;
        reasons.set(share[at], isTooLarge(error) ? `${error.message} ${advice}` : error.message);
      }
    });
    // All of them, even after a failure: nothing may still be on its way when the next send starts.
    for (const result of await Promise.allSettled(appends))
      if (result.status === "rejected") throw result.reason;
    if (reasons.size === 0) return;
    const refused = new Map<number, string>();
    for (const [at, wire] of wires.entries()) {
      const reason = reasons.get(wire);
      if (reason !== undefined) refused.set(at, reason);
    }
    const [first] = refused.values();
    throw Object.assign(new RecordRefusedError(first), { refused });
  }
}
