/** Partition numbers by topic. */
export type Assignment = ReadonlyMap<string, readonly number[]>;

export interface Subscription {
  readonly topic: string;
  /** How many partitions the member sees. */
  readonly count: number;
  /** Those that it works on, or has yet to hand over. */
  readonly owned: readonly number[];
}

export interface Member {
  readonly id: string;
  readonly subscriptions: readonly Subscription[];
}

/**
 * Spreads each topic evenly over its subscribers, and moves as little as it can. A partition that must
 * move goes to nobody in this round: its owner commits, lets go of it and joins again.
 */
export function assign(members: readonly Member[]): Map<string, Assignment> {
  const assignments = new Map(members.map(({ id }) => [id, new Map<string, number[]>()]));
  const topics = new Set(members.flatMap((member) => member.subscriptions.map(({ topic }) => topic)));
  for (const topic of topics) {
    const takers = members
      .flatMap(({ id, subscriptions }) =>
        subscriptions.filter((one) => one.topic === topic).map((one) => ({ id, ...one })),
      )
      .sort((a, b) => b.owned.length - a.owned.length || (a.id < b.id ? -1 : 1));
    const count = Math.max(...takers.map((taker) => taker.count));
    const claimed = new Set(takers.flatMap((taker) => taker.owned));
    const free = Array.from({ length: count }, (_, index) => index).filter((index) => !claimed.has(index));
    takers.forEach(({ id, owned }, rank) => {
      const quota = Math.floor(count / takers.length) + (rank < count % takers.length ? 1 : 0);
      const kept = owned.filter((index) => index < count && claimed.delete(index)).slice(0, quota);
      assignments.get(id)?.set(topic, [...kept, ...free.splice(0, quota - kept.length)]);
    });
  }
  return assignments;
}
