import { byTopic, type Cluster, type TopicPartition } from "../client/cluster.js";
import { logOffset } from "../client/fetch.js";
import type { ReplayMark } from "../letters/replay-mark.js";
import { type CommitState, commitStateAt, readCommitState } from "./commit-state.js";

/** A consumer group as it reads one queue. */
export interface Group {
  readonly id: string;
  readonly source: string;
  readonly replay: string;
  readonly from: "earliest" | "latest";
  readonly mark: ReplayMark;
}

/** By partition number. A partition for which the group has never committed is absent. */
export async function readCommitStates(
  cluster: Cluster,
  groupId: string,
  partitions: readonly TopicPartition[],
): Promise<Map<number, CommitState>> {
  const states = new Map<number, CommitState>();
  // To kafkajs, no topics means all of them.
  if (partitions.length === 0) return states;
  const topics = byTopic(partitions, ({ index }) => ({ partition: index }));
  const { responses } = await cluster.atCoordinator(groupId, (link) =>
    link.call((broker) => broker.offsetFetch({ groupId, topics })),
  );
  for (const { topic, partitions: found } of responses) {
    for (const { partition, offset, metadata } of found) {
      const subject = `The commit of the group "${groupId}" for partition ${partition} of the topic "${topic}"`;
      if (Number(offset) >= 0) states.set(partition, readCommitState(subject, Number(offset), metadata));
    }
  }
  return states;
}

/** The offsets that the group has not finished, in the queue's topic and in its own replay topic. */
export async function lagOf(cluster: Cluster, group: Group): Promise<number> {
  const lags = [group.source, group.replay].map(async (topic) => {
    const partitions = await cluster.partitions(topic, 0);
    const states = await readCommitStates(cluster, group.id, partitions);
    if (states.size === 0 && topic === group.source && group.from === "latest") return [];
    if (topic === group.replay && partitions.length > 0 && !states.has(0))
      states.set(0, commitStateAt(await group.mark.read()));
    return Promise.all(
      partitions.map((one) => lagAt(cluster, one, states.get(one.index) ?? commitStateAt(0))),
    );
  });
  return (await Promise.all(lags)).flat().reduce((sum, lag) => sum + lag, 0);
}

async function lagAt(cluster: Cluster, partition: TopicPartition, state: CommitState): Promise<number> {
  const [start, end] = await Promise.all([
    logOffset(cluster, partition, "start"),
    logOffset(cluster, partition, "end"),
  ]);
  // A state past the end is of a log that is gone, and a worker will read this one from its start.
  if (state.seen > end) return end - start;
  return state.unfinished.filter((offset) => offset >= start).length + end - Math.max(state.seen, start);
}
