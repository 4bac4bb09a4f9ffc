import type { Cluster } from "../client/cluster.js";
import { CODES } from "../client/error-codes.js";
import { BrokerError } from "../client/errors.js";
import type { Position } from "../client/fetch.js";
import { logOffsets } from "../client/log-offsets.js";
import { NO_EPOCH } from "../client/metadata.js";
import type { TopicPartition } from "../client/wire.js";
import { type CommitState, commitStateAt } from "../group/commit-state.js";
import { type Group, readCommitStates } from "../group/group.js";
import type { Membership } from "../group/membership.js";

interface Deps {
  readonly cluster: Cluster;
  readonly group: Group;
  readonly membership: Membership;
}

/**
 * Where to read each of the `gained` partitions from; one that is absent starts at 0. `from=latest` holds
 * only as a worker starts, and once for the whole topic, so a partition that is added later is read in full.
 */
export async function startingPoints(
  { cluster, group, membership }: Deps,
  topic: string,
  gained: readonly number[],
  isStarting: boolean,
): Promise<Map<number, CommitState>> {
  // The group's leader may know of partitions that this member's broker does not.
  const count = Math.max((await cluster.partitions(topic, 0)).length, ...gained.map((index) => index + 1));
  const partitions = Array.from({ length: count }, (_, index): TopicPartition => ({ topic, index }));
  const states = await readCommitStates(cluster, group.id, partitions);
  let starts: Position[] = [];
  if (topic === group.replay && gained.includes(0) && !states.has(0)) {
    const offset = await group.mark.read();
    if (offset > 0) starts = [{ topic, index: 0, offset }];
  } else if (topic === group.source && group.from === "latest" && isStarting && states.size === 0) {
    const ends = await logOffsets(cluster, partitions, "end");
    starts = partitions.map((one) => ({ ...one, offset: ends[one.index] ?? 0 }));
  }
  const commits = starts.map((one) => ({ ...one, leaderEpoch: NO_EPOCH, metadata: "" }));
  if (commits.length > 0 && !(await membership.commit(commits)))
    throw new BrokerError(CODES.rebalanceInProgress, `the first commit of the group "${group.id}"`);
  for (const { index, offset } of starts) states.set(index, commitStateAt(offset));
  return states;
}
