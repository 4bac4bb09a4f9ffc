import { throwIfError } from "../client/errors.js";
import { NO_EPOCH } from "../client/metadata.js";
import {
  describePartition,
  groupBy,
  readPartitions,
  type Request,
  type TopicPartition,
  writePartitions,
} from "../client/wire.js";
import type { Identity } from "./protocol.js";

export interface Commit extends TopicPartition {
  readonly offset: number;
  /** The leader epoch of the last record that was read, with which the next reader detects truncation. */
  readonly leaderEpoch: number;
  readonly metadata: string;
}

export function commitOffsets(member: Identity, commits: readonly Commit[]): Request<void> {
  return {
    api: { name: "OffsetCommit", key: 8, versions: [3, 6], clientThrottlesFrom: 4 },
    write(body, version) {
      body.string(member.groupId).int32(member.generation).string(member.memberId);
      if (version <= 4) body.int64(-1); // The broker's own retention.
      writePartitions(body, commits, ({ offset, leaderEpoch, metadata }) => {
        body.int64(offset);
        if (version >= 6) body.int32(leaderEpoch);
        body.string(metadata);
      });
    },
    read(body) {
      readPartitions(body.throttle(), (partition) => {
        const code = body.int16();
        if (code !== 0)
          throwIfError(code, `a commit of the group "${member.groupId}" for ${describePartition(partition)}`);
      });
    },
  };
}

/** What the group has committed for `partitions`, or with null for any partition. */
export function fetchOffsets(
  groupId: string,
  partitions: readonly TopicPartition[] | null,
): Request<Commit[]> {
  const action = `to give the offsets of the group "${groupId}"`;
  return {
    api: { name: "OffsetFetch", key: 9, versions: [3, 7], clientThrottlesFrom: 4, flexibleFrom: 6 },
    write(body, version) {
      const topics = partitions && [...groupBy(partitions, ({ topic }) => topic)];
      body.string(groupId).array(topics, ([topic, group]) => {
        body
          .string(topic)
          .array(group, ({ index }) => body.int32(index))
          .tags();
      });
      // Wait for a commit that a transactional consumer before this one left pending (KIP-447).
      if (version >= 7) body.int8(partitions ? 1 : 0);
    },
    read(body, version) {
      const commits = readPartitions(body.throttle(), (partition): Commit => {
        const offset = body.int64();
        const leaderEpoch = version >= 5 ? body.int32() : NO_EPOCH;
        const metadata = body.string();
        throwIfError(body.int16(), action);
        return { ...partition, offset, leaderEpoch, metadata };
      });
      throwIfError(body.int16(), action);
      return commits.filter(({ offset }) => offset >= 0);
    },
  };
}
