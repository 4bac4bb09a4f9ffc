import type { Cluster } from "../client/cluster.js";
import { logOffsets } from "../client/log-offsets.js";
import { describePartition, type TopicPartition } from "../client/wire.js";
import type { ReplayMark } from "../letters/replay-mark.js";
import { type CommitState, commitStateAt, readCommitState } from "./commit-state.js";
import { fetchOffsets } from "./offsets.js";

/** A consumer group as it reads one queue. */
export interface Group {
  readonly id: string;
  readonly source: string;
  readonly replay: string;
  readonly from: "earliest" | "latest";
  readonly mark: ReplayMark;
}

/** For the partitions of one topic, by index. A partition for which the group has never committed is absent. */
export async function readCommitStates(
  cluster: Cluster,
  groupId: string,
  partitions: readonly TopicPartition[],
): Promise<Map<number, CommitState>> {
  if (partitions.length === 0) return new Map();
  const commits = await cluster.atCoordinator(groupId, fetchOffsets(groupId, partitions));
  return new Map(
    commits.map((commit) => {
      const subject = `The commit of the group "${groupId}" for ${describePartition(commit)}`;
      const state = readCommitState(subject, commit.offset, commit.metadata);
      return [commit.index, { ...state, leaderEpoch: commit.leaderEpoch }];
    }),
  );
}

/** What a group has yet to finish in one partition: `state.unfinished`, and all from `state.seen` to `end`. */
export interface Backlog extends TopicPartition {
  readonly state: CommitState;
  readonly end: number;
}

/** Of the group's replay topic and of the queue's topic, as a worker that started now would find them. */
export async function backlogsOf(cluster: Cluster, group: Group): Promise<Backlog[]> {
  const backlogs = [group.replay, group.source].map(async (topic) => {
    const partitions = await cluster.partitions(topic, 0);
    const states = await readCommitStates(cluster, group.id, partitions);
    if (states.size === 0 && topic === group.source && group.from === "latest") return [];
    if (topic === group.replay && partitions.length > 0 && !states.has(0))
      states.set(0, commitStateAt(await group.mark.read()));
    const [starts, ends] = await Promise.all([
      logOffsets(cluster, partitions, "start"),
      logOffsets(cluster, partitions, "end"),
    ]);
    return partitions.map((partition, at): Backlog => {
      const [start = 0, end = 0] = [starts[at], ends[at]];
      const state = states.get(partition.index);
      // A commit past the end is of a log that is gone, and a worker will read this one again.
      if (!state || state.seen > end) return { ...partition, end, state: commitStateAt(start) };
      const unfinished = state.unfinished.filter((offset) => offset >= start);
      return { ...partition, end, state: { ...state, seen: Math.max(state.seen, start), unfinished } };
    });
  });
  return (await Promise.all(backlogs)).flat();
}

/** How many offsets the group has not finished. */
export async function lagOf(cluster: Cluster, group: Group): Promise<number> {
  const backlogs = await cluster.persist(() => backlogsOf(cluster, group));
  return backlogs.reduce(
    (sum, { state, end }) => sum + state.unfinished.length + Math.max(0, end - state.seen),
    0,
  );
}
