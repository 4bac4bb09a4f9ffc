import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { ConfigError } from "../../../base/config-error.js";
import type { Receiver } from "../../contract.js";
import { keepTrying } from "../../keep-trying.js";
import { errorType, isFinal } from "../client/errors.js";
import { offsetOf, roomForOffsets, writeCommitState } from "../group/commit-state.js";
import type { Membership } from "../group/membership.js";
import type { Partition } from "./partition.js";

/** How long a change waits for others to share its commit. */
export const COMMIT_DELAY = 100;
/** This many are worth a commit of their own: each keeps its record in memory until then. */
const MANY_WAITERS = 1000;
const DEFAULT_LIMIT = 4096;
const SMALLEST_LIMIT = 256;
const WARN_EVERY = 60_000;

export interface Waiter {
  committed(): void;
}

interface CommitterParts extends Pick<Receiver, "trouble" | "fail"> {
  readonly membership: Membership;
  readonly closed: AbortSignal;
  readonly log: Logger;
  readonly afterCommit: () => void;
}

/** Commits the states of partitions that have changed, one request at a time. */
export class Committer {
  readonly #parts: CommitterParts;
  readonly #broken = new AbortController();
  #changed = new Set<Partition>();
  #waiters: Waiter[] = [];
  #timer: NodeJS.Timeout | undefined;
  #urgent = false;
  #busy = false;
  /** The broker's offset.metadata.max.bytes, as far as it has shown. */
  #limit = DEFAULT_LIMIT;
  #warnedAt = -Infinity;

  constructor(parts: CommitterParts) {
    this.#parts = parts;
    parts.closed.addEventListener("abort", () => clearTimeout(this.#timer));
  }

  /** `waiter` hears once the partition is committed as it is now, or is gone. */
  changed(partition: Partition, waiter?: Waiter): void {
    this.#changed.add(partition);
    if (waiter && this.#waiters.push(waiter) === MANY_WAITERS) this.hurry();
    if (this.#timer === undefined && !this.#parts.closed.aborted) {
      this.#timer = setTimeout(() => this.hurry(), COMMIT_DELAY);
    }
  }

  hurry(): void {
    this.#urgent = true;
    if (this.#busy) return;
    this.#busy = true;
    setImmediate(() => {
      this.#run().catch((error: unknown) => {
        this.#broken.abort(error);
        this.#parts.fail(error);
      });
    });
  }

  /** Resolves once all changes so far are committed, and rejects if they never will be. */
  flush(): Promise<void> {
    const { signal } = this.#broken;
    return new Promise((resolve, reject) => {
      signal.throwIfAborted();
      const giveUp = (): void => reject(signal.reason as Error);
      signal.addEventListener("abort", giveUp);
      const committed = (): void => {
        signal.removeEventListener("abort", giveUp);
        resolve();
      };
      this.#waiters.push({ committed });
      this.hurry();
    });
  }

  async #run(): Promise<void> {
    while (this.#urgent) {
      await keepTrying(this.#parts, "commit", this.#parts.closed, () => this.#commit(), isFinal);
      this.#parts.afterCommit();
    }
    this.#busy = false;
  }

  async #commit(): Promise<void> {
    const [partitions, waiters] = [this.#changed, this.#waiters];
    clearTimeout(this.#timer);
    [this.#changed, this.#waiters, this.#timer, this.#urgent] = [new Set(), [], undefined, false];
    let stored = false;
    try {
      stored = await this.#store([...partitions].filter(({ state }) => state !== "gone"));
    } finally {
      if (!stored) {
        for (const partition of partitions) this.#changed.add(partition);
        this.#waiters = waiters.concat(this.#waiters);
        this.#urgent = true;
      }
    }
    if (stored) for (const waiter of waiters) waiter.committed();
    else await sleep(25, undefined, { signal: this.#parts.closed });
  }

  async #store(partitions: readonly Partition[]): Promise<boolean> {
    if (partitions.length === 0) return true;
    const commits = partitions.map((partition) => {
      const { state, confirm } = partition.snapshot(roomForOffsets(this.#limit));
      const { metadata, whole } = writeCommitState(state, this.#limit);
      if (!whole) this.#warn(partition);
      return {
        topic: partition.topic,
        index: partition.index,
        offset: offsetOf(state),
        metadata,
        confirm,
      };
    });
    try {
      if (!(await this.#parts.membership.commit(commits))) return false;
    } catch (error) {
      if (errorType(error) !== "OFFSET_METADATA_TOO_LARGE") throw error;
      this.#limit /= 2;
      if (this.#limit >= SMALLEST_LIMIT) return false;
      throw new ConfigError(
        `Kafka refuses the metadata of a commit. Set offset.metadata.max.bytes to ${DEFAULT_LIMIT}, its default.`,
      );
    }
    for (const { confirm } of commits) confirm();
    return true;
  }

  #warn({ topic, index }: Partition): void {
    if (performance.now() - this.#warnedAt < WARN_EVERY) return;
    this.#warnedAt = performance.now();
    this.#parts.log.warn(
      { topic, partition: index },
      "The commit metadata is full. Nothing is lost, but after a restart or a rebalance the latest " +
        "messages that await a retry start afresh, and may repeat steps.",
    );
  }
}
