import type { Cluster, TopicPartition } from "../client/cluster.js";
import { CODES, errorFromCode } from "../client/errors.js";
import { logOffset, type Position } from "../client/fetch.js";
import { type CommitState, commitStateAt } from "../group/commit-state.js";
import { type Group, readCommitStates } from "../group/group.js";
import type { Membership } from "../group/membership.js";

interface Parts {
  readonly cluster: Cluster;
  readonly group: Group;
  readonly membership: Membership;
}

/**
 * Where to read each of the `gained` partitions from; one that is absent starts at 0. `from=latest` holds
 * only as a worker starts, and once for the whole topic, so a partition that is added later is read in full.
 */
export async function startingPoints(
  { cluster, group, membership }: Parts,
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
    starts = await Promise.all(
      partitions.map(async (one) => ({ ...one, offset: await logOffset(cluster, one, "end") })),
    );
  }
  if (starts.length > 0 && !(await membership.commit(starts.map((one) => ({ ...one, metadata: "" })))))
    throw errorFromCode(CODES.rebalanceInProgress);
  for (const { index, offset } of starts) states.set(index, commitStateAt(offset));
  return states;
}
