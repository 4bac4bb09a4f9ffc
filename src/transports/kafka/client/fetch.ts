import Encoder from "kafkajs/src/protocol/encoder.js";
import { byTopic, type Cluster, partitionId, type TopicPartition } from "./cluster.js";
import { CODES, errorFromCode, errorType, explainDenial } from "./errors.js";
import type { Exchange } from "./link.js";

export interface Position extends TopicPartition {
  readonly offset: number;
}

/** One partition's share of a response, not yet decoded. */
export interface Fetched {
  readonly from: Position;
  readonly error: unknown;
  /** The end of the log, or the start of its first open transaction. */
  readonly end: number;
  readonly aborted: readonly { readonly producer: number; readonly offset: number }[];
  readonly bytes: Buffer;
}

interface FetchLimits {
  /** How long the broker may hold the request while it has nothing. */
  readonly wait: number;
  /** For each partition. The first batch of a response comes whole, whatever its size. */
  readonly bytes: number;
}

const MAX_RESPONSE = 8 * 2 ** 20;
const NO_BYTES = Buffer.alloc(0);

/** Reads committed records only. Version 10 is the first that may carry zstd. */
export function fetchFrom(positions: readonly Position[], limits: FetchLimits): Exchange<Fetched[]> {
  const topics = byTopic(positions, (position) => position);
  const request = new Encoder().writeInt32(-1).writeInt32(limits.wait).writeInt32(1).writeInt32(MAX_RESPONSE);
  request.writeInt8(1).writeInt32(0).writeInt32(-1).writeInt32(topics.length); // Isolation; no session.
  for (const { topic, partitions } of topics) {
    request.writeString(topic).writeInt32(partitions.length);
    for (const { index, offset } of partitions) {
      request.writeInt32(index).writeInt32(-1).writeInt64(offset).writeInt64(-1).writeInt32(limits.bytes);
    }
  }
  const asked = new Map(positions.map((position) => [partitionId(position), position]));
  return {
    api: { apiName: "Fetch", apiKey: 1, apiVersion: 10 },
    request: request.writeInt32(0),
    read(response) {
      const int64 = (): number => Number(response.readInt64());
      const readPartition = (topic: string): Fetched[] => {
        const from = asked.get(partitionId({ topic, index: response.readInt32() }));
        const code = response.readInt16();
        const [, end] = [int64(), int64(), int64()]; // High watermark, last stable offset, log start.
        const aborted = response.readArray(() => ({ producer: int64(), offset: int64() }));
        const bytes = response.readBytes() ?? NO_BYTES;
        const error = code ? explainDenial(errorFromCode(code), "Read", `the topic "${topic}"`) : undefined;
        return from ? [{ from, error, end, aborted, bytes }] : [];
      };
      response.readInt32(); // Throttle time.
      const code = response.readInt16();
      if (code !== 0) throw errorFromCode(code);
      response.readInt32(); // Session.
      const byTopics = response.readArray(() => {
        const topic = response.readString() ?? "";
        return response.readArray(() => readPartition(topic));
      });
      return byTopics.flat(2);
    },
  };
}

/**
 * What is there now. Undefined if the log has no such offset. A new leader may not yet show the latest
 * records, so for one that was `seen` before, an empty answer is no answer.
 */
export function fetchOnce(
  cluster: Cluster,
  from: Position,
  bytes: number,
  seen = false,
): Promise<Fetched | undefined> {
  return cluster.persist(async () => {
    const link = cluster.link(await cluster.leader(from));
    const [fetched] = await link.exchange(fetchFrom([from], { wait: 0, bytes }));
    // A broker that throttles a client answers with no partitions.
    if (!fetched) throw errorFromCode(CODES.requestTimedOut);
    if (errorType(fetched.error) === "OFFSET_OUT_OF_RANGE") return undefined;
    if (fetched.error !== undefined) throw fetched.error as Error;
    if (seen && fetched.end <= from.offset) throw errorFromCode(CODES.offsetNotAvailable);
    return fetched;
  });
}

/** The first offset of the log, or the one after the last that can be read. */
export async function logOffset(
  cluster: Cluster,
  partition: TopicPartition,
  which: "start" | "end",
): Promise<number> {
  const timestamp = which === "start" ? -2 : -1;
  const topics = byTopic([partition], ({ index }) => ({ partition: index, timestamp }));
  const link = cluster.link(await cluster.leader(partition));
  const { responses } = await link.call((broker) => broker.listOffsets({ topics }));
  const offset = Number(responses[0]?.partitions[0]?.offset ?? -1);
  if (offset < 0) throw errorFromCode(CODES.offsetNotAvailable);
  return offset;
}
