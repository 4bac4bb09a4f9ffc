import { randomUUID } from "node:crypto";
import { checkFormat } from "../../../base/format-version.js";
import { headerValue, toBuffer, toText } from "../../../records/record.js";
import type { Cluster, TopicPartition } from "../client/cluster.js";
import { fetchOnce } from "../client/fetch.js";
import type { Producer } from "../client/producer.js";
import { readBatches, type StoredRecord } from "../client/read-batches.js";
import { sizeAlone, type WireRecord } from "../client/write-batch.js";
import type { Topic } from "../topics.js";

/** The version of every record that postroom writes to a dead-letter or replay topic. */
export const TOPIC_FORMAT = 1;

const FORMAT = "postroom-format";
/** On a part. */
const PART = "postroom-part";
/** On the record that stands for a document in parts. Its body is a `Span`. */
const IN_PARTS = "postroom-in-parts";
const VERSION = [FORMAT, String(TOPIC_FORMAT)] as const;
const PLAIN = [VERSION];

export interface Document {
  readonly key: string | null;
  /** Null is a tombstone. */
  readonly text: string | null;
}

/** Where the parts of a document lie. Other writers' records may lie between them. */
interface Span {
  readonly first: number;
  readonly last: number;
  readonly count: number;
  /** What the parts have in their `postroom-part` header. */
  readonly write: string;
}

/**
 * Text of any size in the first partition of a topic. What is too large for one record is written as
 * parts, and then a record that points at them, so a document is there either whole or not at all.
 */
export class Documents {
  readonly topic: Topic;
  readonly partition: TopicPartition;
  readonly #cluster: Cluster;
  readonly #producer: Producer;

  constructor(cluster: Cluster, producer: Producer, topic: Topic) {
    this.topic = topic;
    this.partition = { topic: topic.name, index: 0 };
    this.#cluster = cluster;
    this.#producer = producer;
  }

  /** Stores them in order. */
  async write(documents: readonly Document[]): Promise<void> {
    if (documents.length === 0) return;
    await this.topic.writing(async (limit) => {
      const records: WireRecord[] = [];
      for (const { key, text } of documents) {
        const record = { key, body: text, headers: PLAIN };
        const fits = text === null || text.length * 3 + 1024 < limit || sizeAlone(record) <= limit;
        records.push(fits ? record : await this.#writeParts(key, Buffer.from(text), limit));
      }
      await this.#producer.append(this.partition, records, limit);
    });
  }

  /** False for a record of another program. Throws if it is of a newer postroom. */
  isOurs(record: StoredRecord): boolean {
    const version = headerValue(record.headers, FORMAT);
    if (version === undefined) return false;
    if (version !== VERSION[1]) {
      const subject = `The record at offset ${record.offset} of the topic "${this.topic.name}"`;
      checkFormat(subject, Number(version), TOPIC_FORMAT);
    }
    return true;
  }

  isPart(record: StoredRecord): boolean {
    return headerValue(record.headers, PART) !== undefined;
  }

  /** Undefined if a part has been removed. */
  async text(record: StoredRecord): Promise<string | undefined> {
    const body = toText(record.body ?? "");
    if (headerValue(record.headers, IN_PARTS) === undefined) return body;
    const { first, last, count, write } = JSON.parse(body) as Span;
    const parts: Buffer[] = [];
    for await (const found of this.read(Array.from({ length: last - first + 1 }, (_, at) => first + at))) {
      for (const part of found) {
        if (headerValue(part.headers, PART) === write) parts.push(toBuffer(part.body ?? ""));
      }
    }
    return parts.length === count ? Buffer.concat(parts).toString() : undefined;
  }

  /** Those of the records at `offsets`, ascending, that still exist: a batch at a time, since a fetch may unpack to any size. */
  async *read(offsets: readonly number[]): AsyncGenerator<StoredRecord[]> {
    const wanted = new Set(offsets);
    for (let at = 0, offset = offsets[0]; offset !== undefined; offset = offsets[at]) {
      const dense = (offsets[at + 16] ?? Infinity) - offset < 1000;
      const fetched = await fetchOnce(
        this.#cluster,
        { ...this.partition, offset },
        dense ? 2 ** 20 : 2 ** 14,
        true,
      );
      let next = offset + 1;
      for await (const batch of fetched ? readBatches(fetched, (one) => wanted.has(one)) : []) {
        const found: StoredRecord[] = [];
        for (const record of batch.records) if (wanted.has(record.offset)) found.push(record);
        next = Math.max(next, batch.next);
        if (found.length > 0) yield found;
      }
      while ((offsets[at] ?? Infinity) < next) at++;
    }
  }

  async #writeParts(key: string | null, bytes: Buffer, limit: number): Promise<WireRecord> {
    // Compaction keeps one record a key, so no two writes of one document may share a part's key.
    const write = randomUUID();
    const size = limit - 256 - Buffer.byteLength(key ?? "");
    if (size <= 0) throw new Error(`A key is too long for the topic "${this.topic.name}".`);
    const offsets: number[] = [];
    for (let at = 0; at < bytes.length; at += size) {
      const part: WireRecord = {
        key: `part:${write}.${offsets.length}:${key ?? ""}`,
        body: bytes.subarray(at, at + size),
        headers: [VERSION, [PART, write]],
      };
      offsets.push(await this.#producer.append(this.partition, [part], limit));
    }
    const span = { first: offsets[0], last: offsets.at(-1), count: offsets.length, write };
    return { key, body: JSON.stringify(span), headers: [VERSION, [IN_PARTS, ""]] };
  }
}

/** The key of the document that a part belongs to. */
export function ownerOfPart(partKey: string): string {
  return partKey.slice(partKey.indexOf(":", "part:".length) + 1);
}
