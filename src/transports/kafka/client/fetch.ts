import type { Cluster } from "./cluster.js";
import { CODES } from "./error-codes.js";
import {
  BrokerError,
  errorType,
  explainDenial,
  readError,
  UnavailableError,
  UnreadableBatchError,
} from "./errors.js";
import {
  type Api,
  describePartition,
  partitionId,
  readPartitions,
  type Request,
  type TopicPartition,
  writePartitions,
} from "./wire.js";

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

interface FetchFrom extends Position {
  readonly leaderEpoch: number;
  /** The most to give. The first batch of a response comes whole, whatever its size. */
  readonly bytes: number;
}

/** Version 4 is the first with transactions, and version 10 the first that may carry zstd. */
const FETCH: Api = { name: "Fetch", key: 1, versions: [4, 10], clientThrottlesFrom: 8 };
const MAX_RESPONSE = 8 * 2 ** 20;

/**
 * Reads committed records only. A broker whose own epoch is not `leaderEpoch` refuses the partition. One
 * that applies a quota answers with no partitions. While it has nothing, it may hold the request for `wait` ms.
 */
export function fetchRequest(positions: readonly FetchFrom[], wait: number): Request<Fetched[]> {
  const asked = new Map(positions.map((position) => [partitionId(position), position]));
  return {
    api: FETCH,
    held: wait,
    write(body, version) {
      body.int32(-1).int32(wait).int32(1).int32(MAX_RESPONSE).int8(1); // Not a replica; read_committed.
      if (version >= 7) body.int32(0).int32(-1); // No session.
      writePartitions(body, positions, ({ offset, leaderEpoch, bytes }) => {
        if (version >= 9) body.int32(leaderEpoch);
        body.int64(offset);
        if (version >= 5) body.int64(-1); // Log start, which only a replica has.
        body.int32(bytes);
      });
      if (version >= 7) body.int32(0); // No forgotten topics.
    },
    read(body, version) {
      body.throttle();
      if (version >= 7) {
        const code = body.int16();
        if (code !== 0) throw readError(code, "a fetch");
        body.int32(); // Session.
      }
      return readPartitions(body, (partition): Fetched[] => {
        const code = body.int16();
        const [highWatermark, lastStable] = [body.int64(), body.int64()];
        if (version >= 5) body.int64(); // Log start.
        const aborted = body.array(() => ({ producer: body.int64(), offset: body.int64() }));
        const bytes = body.bytes();
        const from = asked.get(partitionId(partition));
        if (!from) return [];
        const end = lastStable < 0 ? highWatermark : lastStable;
        return [{ from, error: code === 0 ? undefined : fetchError(code, from), end, aborted, bytes }];
      }).flat();
    },
  };
}

function fetchError(code: number, from: Position): unknown {
  // A producer retries this code, since the damage may have been in transit. Here it is on the broker's disk.
  if (code === CODES.corruptMessage) return new UnreadableBatchError(from, "The broker found it corrupt.");
  const error = readError(code, `a fetch at offset ${from.offset} of ${describePartition(from)}`);
  return explainDenial(error, "Read", `the topic "${from.topic}"`);
}

/** The broker says that there are records at `from`, and yet gives none. */
export function withheld(from: Position, end: number): UnavailableError {
  return new UnavailableError(
    `Kafka gives no records at offset ${from.offset} of ${describePartition(from)}, although it ends at ` +
      `offset ${end}. Its log may be corrupt there, or its remote storage out of reach.`,
  );
}

/**
 * What is there now: at least one batch, unless `from` is the end. Undefined if the log has no such offset.
 * A new leader may not yet show the latest records, so for an offset that was `seen` before, the end is no answer.
 */
export function fetchOnce(
  cluster: Cluster,
  from: Position,
  bytes: number,
  seen = false,
): Promise<Fetched | undefined> {
  return cluster.persist(async () => {
    for (;;) {
      const { address, epoch } = await cluster.leader(from);
      const link = cluster.link(address);
      const [fetched] = await link.send(fetchRequest([{ ...from, leaderEpoch: epoch, bytes }], 0));
      if (!fetched && link.throttledFor > 0) continue;
      if (!fetched) throw new BrokerError(CODES.requestTimedOut, `a fetch of ${describePartition(from)}`);
      if (errorType(fetched.error) === "OFFSET_OUT_OF_RANGE") return undefined;
      if (fetched.error !== undefined) throw fetched.error as Error;
      if (seen && fetched.end <= from.offset)
        throw new BrokerError(CODES.offsetNotAvailable, `a fetch of ${describePartition(from)}`);
      if (fetched.bytes.length === 0 && from.offset < fetched.end) throw withheld(from, fetched.end);
      return fetched;
    }
  });
}
