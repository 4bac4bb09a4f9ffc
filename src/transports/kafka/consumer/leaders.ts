import type { Logger } from "pino";
import type { Cluster, Leader } from "../client/cluster.js";
import { UnavailableError } from "../client/errors.js";
import { endOfEpoch, logOffset } from "../client/log-offsets.js";
import { NO_EPOCH } from "../client/metadata.js";
import { describePartition } from "../client/wire.js";
import { type CommitState, commitStateAt } from "../group/commit-state.js";
import { nameOf } from "../url.js";
import type { Partition } from "./partition.js";

export interface LeadersDeps {
  readonly cluster: Cluster;
  readonly log: Logger;
  readonly advanced: (partition: Partition) => void;
  /** The log does not hold what was read. The partition must be read anew, from `state`. */
  readonly restart: (partition: Partition, state: CommitState) => void;
}

/**
 * Where each partition is fetched from. A broker becomes a partition's source only once its log is known
 * to hold what was read so far (KIP-320).
 */
export class Leaders {
  readonly #deps: LeadersDeps;
  readonly #verified = new WeakMap<Partition, Leader>();
  readonly #topicIds = new WeakMap<Partition, string | undefined>();

  constructor(deps: LeadersDeps) {
    this.#deps = deps;
  }

  of(partition: Partition): Leader | undefined {
    return this.#verified.get(partition);
  }

  forget(partition: Partition): void {
    this.#verified.delete(partition);
  }

  /** Forgets the leader if the cluster's metadata names another. The old one may never say so itself. */
  async forgetIfMoved(partition: Partition): Promise<void> {
    const known = this.of(partition);
    const current = known && (await this.#deps.cluster.leader(partition).catch(() => undefined));
    if (known && current && !isSame(known, current)) this.forget(partition);
  }

  /** No fetch of the partition may be under way. */
  async locate(partition: Partition): Promise<void> {
    const leader = await this.#deps.cluster.leader(partition);
    const topicId = this.#topicIds.get(partition) ?? leader.topicId;
    this.#topicIds.set(partition, topicId);
    if (leader.topicId !== undefined && leader.topicId !== topicId) {
      this.#startOver(partition);
      return;
    }

    const { leaderEpoch, readUpTo } = partition;
    if (leader.epoch !== NO_EPOCH && leader.epoch < leaderEpoch) {
      throw new UnavailableError(
        `The brokers in reach know leader epoch ${leader.epoch} of ${describePartition(partition)}, but the ` +
          `group has read epoch ${leaderEpoch}, so they are cut off from their cluster. If instead the offset ` +
          "is of an earlier topic of this name, stop the workers and reset it.",
      );
    }
    const hasChanged = leaderEpoch !== NO_EPOCH && leader.epoch > leaderEpoch;
    const end = hasChanged ? await endOfEpoch(this.#deps.cluster, partition, leader, leaderEpoch) : undefined;
    if (!end || end.offset >= readUpTo) {
      this.#verified.set(partition, leader);
    } else if (partition.state === "owned") {
      this.#deps.log.warn(
        { topic: partition.topic, partition: partition.index, from: readUpTo, to: end.offset },
        "Kafka truncated the partition, as after an unclean leader election, and the records that were cut " +
          "are lost. Reading on from the cut.",
      );
      this.#deps.restart(partition, partition.truncatedAt(end.offset, end.epoch));
    }
  }

  /** `leader` has no such offset as the partition's position. */
  async outOfRange(partition: Partition, leader: Leader): Promise<void> {
    const { cluster, log } = this.#deps;
    // Only the current leader is believed.
    if (!isSame(leader, await cluster.leader(partition, 0))) {
      this.forget(partition);
      return;
    }
    const { topic, index, position } = partition;
    const start = await logOffset(cluster, partition, "start");
    if (position >= start) {
      this.#startOver(partition);
      return;
    }
    if (position > 0) {
      const where = { topic, partition: index, from: position, to: start };
      log.warn(where, "Kafka deleted records before this group had read them. Raise the topic's retention.");
    }
    partition.noteEpoch(NO_EPOCH, start);
    partition.advance(start);
    this.#deps.advanced(partition);
  }

  #startOver(partition: Partition): void {
    if (partition.state !== "owned") return;
    this.#deps.log.warn(
      { topic: partition.topic, partition: partition.index, offset: partition.position },
      "The partition does not hold what this group has read, so it was cut or made again. Reading it from its start.",
    );
    this.#deps.restart(partition, commitStateAt(0));
  }
}

function isSame(a: Leader, b: Leader): boolean {
  return a.epoch === b.epoch && a.topicId === b.topicId && nameOf(a.address) === nameOf(b.address);
}
