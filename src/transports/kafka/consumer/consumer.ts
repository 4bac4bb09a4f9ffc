import { setTimeout as sleep } from "node:timers/promises";
import { withDeadline } from "../../../base/deadline.js";
import { ignore } from "../../../base/maybe-async.js";
import type { Consumer, Receiver, TransportOptions } from "../../contract.js";
import { keepTrying } from "../../keep-trying.js";
import type { Cluster } from "../client/cluster.js";
import { isFinal } from "../client/errors.js";
import type { TopicPartition } from "../client/wire.js";
import type { Assignment } from "../group/assignor.js";
import { type CommitState, commitStateAt } from "../group/commit-state.js";
import { lagOf } from "../group/group.js";
import { Membership } from "../group/membership.js";
import type { GroupTopics } from "../group-topics.js";
import { checkWritable } from "../letters/take-turn.js";
import { Committer } from "./committer.js";
import { Deliveries } from "./deliveries.js";
import { Fetcher } from "./fetcher.js";
import { Partition } from "./partition.js";
import { startingPoints } from "./starting-points.js";

/** How long running messages get to finish before their partition goes to another worker. */
const HAND_OVER = 5000;
const SURVEY_EVERY = 10_000;

/** Reads one queue as one member of its group: which partitions it has, from start to close. */
export class KafkaConsumer implements Consumer {
  readonly #cluster: Cluster;
  readonly #topics: GroupTopics;
  readonly #receiver: Receiver;
  readonly #options: TransportOptions;
  readonly #membership: Membership;
  readonly #committer: Committer;
  readonly #deliveries: Deliveries;
  readonly #fetcher: Fetcher;
  /** How many partitions each topic has. */
  readonly #counts = new Map<string, number>();
  #partitions: readonly Partition[] = [];
  #evictions = 0;
  #started = false;
  #surveying = false;

  /** `cluster` is this consumer's alone: the broker holds its joins and polls, and all behind them. */
  constructor(cluster: Cluster, topics: GroupTopics, receiver: Receiver, options: TransportOptions) {
    this.#cluster = cluster;
    this.#topics = topics;
    this.#receiver = receiver;
    this.#options = options;
    const shared = {
      receiver,
      cluster,
      log: options.log,
      closed: cluster.closed,
      partitions: () => this.#partitions,
      trouble: (activity: string, error?: unknown) => receiver.trouble(activity, error),
      fail: this.#fail,
    };
    const membership = (this.#membership = new Membership(cluster, topics.group.id, options.lease, {
      ...shared,
      subscriptions: () =>
        Array.from(this.#counts, ([topic, count]) => ({
          topic,
          count,
          owned: this.#of(topic).map(({ index }) => index),
        })),
      assigned: (assignment) => this.#assigned(assignment),
      evicted: () => this.#evicted(),
    }));
    const committer = (this.#committer = new Committer({
      ...shared,
      membership,
      afterCommit: () => {
        this.#deliveries.sweep();
        this.#wake();
      },
    }));
    this.#deliveries = new Deliveries({
      ...shared,
      membership,
      committer,
      dead: topics.dead,
      afterSlice: () => this.#fetcher.wake(),
    });
    this.#fetcher = new Fetcher({
      ...shared,
      stopping: receiver.stopping,
      replays: topics.replays,
      advanced: (partition) => {
        committer.changed(partition);
        this.#deliveries.wake();
      },
      restart: (partition, state) => this.#restart(partition, state),
      checkTopics: () => this.#surveySoon(),
    });
    receiver.onRoom(() => this.#started && this.#deliveries.wake());
    cluster.closed.addEventListener("abort", () => this.#partitions.forEach((one) => this.#drop(one)));
  }

  async start(): Promise<void> {
    const { stopping } = this.#receiver;
    const giveUp = (): void => void this.close(1000);
    stopping.addEventListener("abort", giveUp);
    try {
      stopping.throwIfAborted();
      const prepare = (): Promise<void> =>
        allInOrder([this.#survey(ignore), checkWritable(this.#topics.dead)]);
      await keepTrying(this.#receiver, "connection", this.#cluster.closed, prepare, isFinal);
      await this.#membership.start();
      stopping.throwIfAborted();
    } catch (error) {
      await this.close(1000);
      throw error;
    } finally {
      stopping.removeEventListener("abort", giveUp);
    }
    this.#started = true;
    const timer = setInterval(() => {
      this.#surveySoon();
      void this.#markReplays(this.#partitions);
    }, SURVEY_EVERY);
    this.#cluster.closed.addEventListener("abort", () => clearInterval(timer));
    this.#wake();
  }

  /** Goes by what is committed, which covers the partitions of other workers too. */
  async drained(): Promise<boolean> {
    this.#committer.hurry();
    if (this.#partitions.some(({ held }) => held > 0)) return false;
    return (await lagOf(this.#cluster, this.#topics.group)) === 0;
  }

  /** The replay topic does not count, so a worker that reads only replays owns 0. */
  ownedFraction(): number {
    const { source } = this.#topics.group;
    const owned = this.#of(source).length;
    return owned && owned / Math.max(owned, this.#counts.get(source) ?? 0);
  }

  async close(ms: number): Promise<void> {
    if (this.#cluster.closed.aborted) return;
    const leave = async (): Promise<void> => {
      const partitions = this.#partitions;
      await this.#handOver(partitions, ms / 2).catch(ignore);
      for (const partition of this.#partitions) this.#drop(partition);
      await Promise.all([this.#membership.leave(), this.#markReplays(partitions)]);
    };
    await withDeadline(leave(), ms, "Kafka did not answer in time.").catch(ignore);
    this.#cluster.close();
  }

  readonly #fail = (error: unknown): void => {
    if (!this.#cluster.closed.aborted) this.#receiver.fail(error);
  };

  #wake(): void {
    if (!this.#started) return;
    this.#deliveries.wake();
    this.#fetcher.wake();
  }

  #of(topic: string): Partition[] {
    return this.#partitions.filter((partition) => partition.topic === topic);
  }

  async #assigned(assignment: Assignment): Promise<void> {
    const evictions = this.#evictions;
    const revoked = this.#partitions.filter(
      ({ topic, index, state }) => state === "owned" && !assignment.get(topic)?.includes(index),
    );
    if (revoked.length > 0) {
      this.#handOver(revoked, Math.min(HAND_OVER, this.#options.lease / 2))
        .then(() => this.#membership.rejoin())
        .catch(this.#fail);
    }
    const deps = { cluster: this.#cluster, group: this.#topics.group, membership: this.#membership };
    const takeOvers = Array.from(assignment, async ([topic, indexes]) => {
      const owned = new Set(this.#of(topic).map(({ index }) => index));
      const gained = indexes.filter((index) => !owned.has(index));
      if (gained.length === 0) return;
      const states = await startingPoints(deps, topic, gained, !this.#started);
      if (evictions !== this.#evictions || this.#cluster.closed.aborted) return;
      for (const index of gained) this.#own({ topic, index }, states.get(index) ?? commitStateAt(0));
    });
    await allInOrder(takeOvers);
    this.#wake();
  }

  #own(which: TopicPartition, state: CommitState): Partition {
    const partition = new Partition(which, state, this.#receiver.concurrency, {
      runnable: () => this.#deliveries.wake(),
      needsCommit: () => {
        this.#committer.changed(partition);
        this.#committer.hurry();
      },
    });
    this.#partitions = [...this.#partitions, partition];
    return partition;
  }

  /** Lets running messages finish for up to `ms`, commits, and only then releases the partitions. */
  async #handOver(partitions: readonly Partition[], ms: number): Promise<void> {
    for (const partition of partitions) if (partition.state === "owned") partition.state = "leaving";
    const end = performance.now() + ms;
    while (performance.now() < end && partitions.some((one) => this.#deliveries.isBusy(one))) await sleep(10);
    for (const partition of partitions.filter(({ state }) => state !== "gone")) {
      partition.state = "closing";
      this.#deliveries.revoke(partition, true);
      this.#committer.changed(partition);
    }
    await this.#committer.flush();
    for (const partition of partitions) this.#drop(partition);
  }

  #drop(partition: Partition): void {
    this.#partitions = this.#partitions.filter((other) => other !== partition);
    partition.drop();
    this.#deliveries.revoke(partition, false);
  }

  #evicted(): void {
    this.#evictions++;
    if (this.#partitions.length === 0) return;
    this.#options.log.warn(
      { topic: this.#topics.group.source },
      "This worker has lost its partitions: Kafka was out of reach, or the event loop was blocked, for " +
        "longer than the session lasts. It joins again, and what was not committed will run again.",
    );
    for (const partition of this.#partitions) this.#drop(partition);
  }

  #restart(partition: Partition, state: CommitState): void {
    this.#drop(partition);
    // Left as it is, the old offset would skip records once the log has grown past it.
    this.#committer.changed(this.#own(partition, state));
  }

  /** The mark is only a fallback, so a failure waits for the next call, here or on the next owner. */
  async #markReplays(partitions: readonly Partition[]): Promise<void> {
    const { replay, mark } = this.#topics.group;
    const replays = partitions.find(({ topic, index }) => topic === replay && index === 0);
    if (replays) await mark.store(replays.committed).catch(ignore);
  }

  #surveySoon(): void {
    if (this.#surveying) return;
    this.#surveying = true;
    this.#survey(() => this.#membership.rejoin())
      .then(() => this.#fetcher.followLeaders())
      // An unreachable broker is already reported by the fetcher.
      .catch((error: unknown) => isFinal(error) && this.#fail(error))
      .finally(() => (this.#surveying = false));
  }

  /** Creates the topics that are missing and counts their partitions. `onChange` is called even if another topic fails. */
  #survey(onChange: () => void): Promise<void> {
    const surveys = [this.#topics.source, this.#topics.replays.topic].map(async (topic) => {
      const isKnown = Boolean(this.#counts.get(topic.name));
      let count = isKnown ? (await this.#cluster.partitions(topic.name, 0)).length : 0;
      if (count === 0) {
        // The group's offsets go with a deleted topic, and none of the old ones may be committed again.
        for (const partition of this.#of(topic.name)) this.#drop(partition);
        this.#counts.set(topic.name, 0);
        topic.forget();
        await topic.prepare();
        count = (await this.#cluster.partitions(topic.name)).length;
      }
      if (count === this.#counts.get(topic.name)) return;
      this.#counts.set(topic.name, count);
      onChange();
    });
    return allInOrder(surveys);
  }
}

/** Waits for all, and then rejects with the first failure in the order given, so that the error does not vary. */
async function allInOrder(tasks: readonly Promise<void>[]): Promise<void> {
  for (const result of await Promise.allSettled(tasks)) if (result.status === "rejected") throw result.reason;
}
