import { nameOf } from "../url.js";
import type { Cluster, Leader } from "./cluster.js";
import { CODES } from "./error-codes.js";
import { explainDenial, readError } from "./errors.js";
import { UnsupportedVersionError } from "./link.js";
import { NO_EPOCH } from "./metadata.js";
import {
  describePartition,
  groupBy,
  partitionId,
  readPartitions,
  type Request,
  type TopicPartition,
  writePartitions,
} from "./wire.js";

const TIMESTAMPS = { start: -2, end: -1 };

/** For each partition, the first offset of its log, or the one after the last that can be read. */
export async function logOffsets(
  cluster: Cluster,
  partitions: readonly TopicPartition[],
  which: keyof typeof TIMESTAMPS,
): Promise<number[]> {
  const located = await Promise.all(
    partitions.map(async ({ topic, index }) => ({
      topic,
      index,
      ...(await cluster.leader({ topic, index })),
    })),
  );
  const answers = await Promise.all(
    Array.from(groupBy(located, ({ address }) => nameOf(address)).values(), async (group) =>
      group[0] ? cluster.link(group[0].address).send(listOffsets(group, TIMESTAMPS[which])) : [],
    ),
  );
  const found = new Map(answers.flat());
  return partitions.map((partition) => {
    const offset = found.get(partitionId(partition)) ?? -1;
    if (offset < 0) throw offsetsError(CODES.offsetNotAvailable, partition);
    return offset;
  });
}

export async function logOffset(
  cluster: Cluster,
  partition: TopicPartition,
  which: keyof typeof TIMESTAMPS,
): Promise<number> {
  const [offset = 0] = await logOffsets(cluster, [partition], which);
  return offset;
}

function listOffsets(
  partitions: readonly (TopicPartition & Leader)[],
  timestamp: number,
): Request<[id: string, offset: number][]> {
  return {
    api: { name: "ListOffsets", key: 2, versions: [2, 5], clientThrottlesFrom: 3 },
    write(body, version) {
      body.int32(-1).int8(1); // Not a replica; read_committed.
      writePartitions(body, partitions, ({ epoch }) =>
        (version >= 4 ? body.int32(epoch) : body).int64(timestamp),
      );
    },
    read: (body, version) =>
      readPartitions(body.throttle(), (partition): [string, number] => {
        const [code, , offset] = [body.int16(), body.int64(), body.int64()];
        if (version >= 4) body.int32(); // Leader epoch.
        if (code !== 0) throw offsetsError(code, partition);
        return [partitionId(partition), offset];
      }),
  };
}

export interface EpochEnd {
  /** The last epoch of the leader's log that is not above the one asked for. */
  readonly epoch: number;
  /** Where that epoch ends. Whatever was read from here on is not in the leader's log. */
  readonly offset: number;
}

/** Undefined if the server cannot tell. */
export async function endOfEpoch(
  cluster: Cluster,
  partition: TopicPartition,
  leader: Leader,
  epoch: number,
): Promise<EpochEnd | undefined> {
  const request: Request<EpochEnd | undefined> = {
    // Before version 3, only brokers may ask.
    api: { name: "OffsetForLeaderEpoch", key: 23, versions: [3, 3], clientThrottlesFrom: 3 },
    write: (body) =>
      writePartitions(body.int32(-1), [partition], () => body.int32(leader.epoch).int32(epoch)),
    read(body) {
      body.throttle().int32(); // One topic,
      body.string();
      body.int32(); // with one partition.
      const [code] = [body.int16(), body.int32()];
      if (code !== 0) throw offsetsError(code, partition);
      const end = { epoch: body.int32(), offset: body.int64() };
      return end.epoch === NO_EPOCH || end.offset < 0 ? undefined : end;
    },
  };
  try {
    return await cluster.link(leader.address).send(request);
  } catch (error) {
    if (error instanceof UnsupportedVersionError) return undefined;
    throw error;
  }
}

function offsetsError(code: number, partition: TopicPartition): unknown {
  const error = readError(code, `to give the offsets of ${describePartition(partition)}`);
  return explainDenial(error, "Describe", `the topic "${partition.topic}"`);
}
