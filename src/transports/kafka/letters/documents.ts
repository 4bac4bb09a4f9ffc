import { randomUUID } from "node:crypto";
import { checkFormat } from "../../../base/format-version.js";
import { type Bytes, headerValue, toBuffer, toText } from "../../../records/record.js";
import { RecordRefusedError } from "../../contract.js";
import type { Cluster } from "../client/cluster.js";
import { UnavailableError } from "../client/errors.js";
import { fetchOnce } from "../client/fetch.js";
import { isTooLarge, type Producer } from "../client/producer.js";
import { readWholeBatches } from "../client/read-batches.js";
import type { StoredRecord } from "../client/read-records.js";
import type { TopicPartition } from "../client/wire.js";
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
/** What a part's record takes beyond its bytes and the document's key. */
const PART_OVERHEAD = 256;
const SMALLEST_PART = 256;
/** A topic may allow far more, but reading one part means holding all of it, as does the broker. */
const LARGEST_RECORD = 8 * 2 ** 20;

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

  /**
   * Stores them in order. The broker may refuse a record that is within the topic's limit, as when its own
   * compression makes it grow. That document and those after it are then written in smaller parts.
   */
  async write(documents: readonly Document[]): Promise<void> {
    if (documents.length === 0) return;
    await this.topic.writing(async (topicLimit) => {
      let rest = documents;
      for (let limit = Math.min(topicLimit, LARGEST_RECORD); ; limit = Math.floor(limit / 2)) {
        const { stored, refusal } = await this.#tryWriting(rest, limit);
        if (!refusal) return;
        if (!isTooLarge(refusal) || limit / 2 < PART_OVERHEAD + SMALLEST_PART)
          throw new RecordRefusedError(refusal.message);
        rest = rest.slice(stored);
      }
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

  isInParts(record: StoredRecord): boolean {
    return headerValue(record.headers, IN_PARTS) !== undefined;
  }

  /** The document that a record holds or points at. Null if a part is missing, or the pointer is damaged. */
  async content(record: StoredRecord): Promise<Bytes | null> {
    if (!this.isInParts(record)) return record.body;
    const span = parseSpan(record);
    if (!span) return null;
    const parts: Buffer[] = [];
    for (let offset = span.first; offset <= span.last;) {
      const fetched = await fetchOnce(this.#cluster, { ...this.partition, offset }, 2 ** 20, true);
      if (!fetched) return null;
      for await (const batch of readWholeBatches(fetched, (one) => one <= span.last)) {
        for (const part of batch.records) {
          if (part.offset <= span.last && headerValue(part.headers, PART) === span.write)
            parts.push(toBuffer(part.body ?? ""));
        }
        offset = batch.next;
      }
    }
    return parts.length === span.count ? Buffer.concat(parts) : null;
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
      for await (const batch of fetched ? readWholeBatches(fetched, (one) => wanted.has(one)) : []) {
        const found: StoredRecord[] = [];
        for (const record of batch.records) if (wanted.has(record.offset)) found.push(record);
        next = Math.max(next, batch.next);
        if (found.length > 0) yield found;
      }
      while ((offsets[at] ?? Infinity) < next) at++;
    }
  }

  /** Says how many documents are stored, and why the next is not. */
  async #tryWriting(
    documents: readonly Document[],
    limit: number,
  ): Promise<{ stored: number; refusal: Error | undefined }> {
    const records: WireRecord[] = [];
    for (const { key, text } of documents) {
      const record = { key, body: text, headers: PLAIN };
      const fits =
        text === null ||
        (text.length + (key?.length ?? 0)) * 3 + PART_OVERHEAD < limit ||
        sizeAlone(record) <= limit;
      const written = fits ? record : await this.#writeParts(key, Buffer.from(text), limit);
      if (written instanceof Error) return { stored: 0, refusal: written };
      records.push(written);
    }
    const { refused } = await this.#producer.append(this.partition, records, limit, "stop");
    const [[stored, refusal] = [records.length, undefined]] = refused;
    return { stored, refusal };
  }

  /** Resolves with the record that points at the parts, or with the broker's refusal of one. */
  async #writeParts(key: string | null, bytes: Buffer, limit: number): Promise<WireRecord | Error> {
    // Compaction keeps one record a key, so no two writes of one document may share a part's key.
    const write = randomUUID();
    const size = limit - PART_OVERHEAD - Buffer.byteLength(key ?? "");
    if (size <= 0)
      throw new RecordRefusedError(`A dead letter's id is too long for the topic "${this.topic.name}".`);
    const offsets: number[] = [];
    for (let at = 0; at < bytes.length; at += size) {
      const part: WireRecord = {
        key: `part:${write}.${offsets.length}:${key ?? ""}`,
        body: bytes.subarray(at, at + size),
        headers: [VERSION, [PART, write]],
      };
      const { offset, refused } = await this.#producer.append(this.partition, [part], limit, "stop");
      for (const refusal of refused.values()) return refusal;
      if (offset < 0)
        throw new UnavailableError(
          `Kafka did not say where it stored a record of the topic "${this.topic.name}".`,
        );
      offsets.push(offset);
    }
    const span = { first: offsets[0], last: offsets.at(-1), count: offsets.length, write };
    return { key, body: JSON.stringify(span), headers: [VERSION, [IN_PARTS, ""]] };
  }
}

function parseSpan({ body, offset }: StoredRecord): Span | undefined {
  try {
    const span = JSON.parse(toText(body ?? "")) as Span;
    const isSound =
      [span.first, span.last].every(Number.isSafeInteger) && span.first >= 0 && span.last < offset;
    return isSound && typeof span.write === "string" ? span : undefined;
  } catch {
    return undefined;
  }
}

/** The key of the document that a part belongs to. */
export function ownerOfPart(partKey: string): string {
  return partKey.slice(partKey.indexOf(":", "part:".length) + 1);
}
