import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { batches } from "../../../base/batches.js";
import { ConfigError } from "../../../base/config-error.js";
import type { Receiver } from "../../contract.js";
import { keepTrying } from "../../keep-trying.js";
import { errorType, isFinal } from "../client/errors.js";
import { NO_EPOCH } from "../client/metadata.js";
import { offsetOf, roomForOffsets, writeCommitState } from "../group/commit-state.js";
import type { Membership } from "../group/membership.js";
import type { Commit } from "../group/offsets.js";
import type { Partition } from "./partition.js";

/** How long a change waits for others to share its commit. */
export const COMMIT_DELAY = 100;
/** This many are worth a commit of their own: each keeps its record in memory until then. */
const MANY_WAITERS = 1000;
const DEFAULT_LIMIT = 4096;
const SMALLEST_LIMIT = 256;
/** A commit is one batch of the offsets topic, so its `max.message.bytes` applies: 1 MiB by default. */
const DEFAULT_REQUEST = 512 * 1024;
/** About what a partition takes in that batch beyond its metadata and its topic's name. */
const COMMIT_OVERHEAD = 100;
/** After this, larger requests are tried again. */
const LEARNED_LIMIT_AGE = 600_000;
/** Kafka 4 reports a commit that is too large for the offsets topic as UNKNOWN_SERVER_ERROR. */
const TOO_LARGE = new Set(["INVALID_COMMIT_OFFSET_SIZE", "UNKNOWN_SERVER_ERROR"]);
const WARN_EVERY = 60_000;

export interface Waiter {
  committed(): void;
}

interface PreparedCommit extends Commit {
  readonly partition: Partition;
  readonly confirm: () => void;
}

interface CommitterDeps extends Pick<Receiver, "trouble" | "fail"> {
  readonly membership: Membership;
  readonly closed: AbortSignal;
  readonly log: Logger;
  readonly afterCommit: () => void;
}

/** Commits the state of the partitions that have changed, one request at a time. */
export class Committer {
  readonly #deps: CommitterDeps;
  readonly #broken = new AbortController();
  #changed = new Set<Partition>();
  #waiters: Waiter[] = [];
  #timer: NodeJS.Timeout | undefined;
  #urgent = false;
  #busy = false;
  /** The broker's offset.metadata.max.bytes, as far as it has shown. */
  #limit = DEFAULT_LIMIT;
  /** A request size below that of the last one that the broker refused. */
  #learned = { bytes: DEFAULT_REQUEST, until: 0 };
  #warnedAt = -Infinity;

  constructor(deps: CommitterDeps) {
    this.#deps = deps;
    deps.closed.addEventListener("abort", () => clearTimeout(this.#timer));
  }

  /** `waiter` is called once the partition's current state is committed, or the partition is gone. */
  changed(partition: Partition, waiter?: Waiter): void {
    this.#changed.add(partition);
    if (waiter && this.#waiters.push(waiter) === MANY_WAITERS) this.hurry();
    if (this.#timer === undefined && !this.#deps.closed.aborted) {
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
        this.#deps.fail(error);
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
      await keepTrying(this.#deps, "commit", this.#deps.closed, () => this.#commit(), isFinal);
      this.#deps.afterCommit();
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
    else await sleep(25, undefined, { signal: this.#deps.closed });
  }

  /** False if it has to be tried again. */
  async #store(partitions: readonly Partition[]): Promise<boolean> {
    const commits = partitions.map((partition) => this.#prepare(partition));
    const bytes = performance.now() < this.#learned.until ? this.#learned.bytes : DEFAULT_REQUEST;
    for (const batch of batches(commits, { count: Infinity, bytes }, sizeOf)) {
      // A partition may have been lost during the request before.
      const request = batch.filter(({ partition }) => partition.state !== "gone");
      try {
        if (request.length > 0 && !(await this.#deps.membership.commit(request))) return false;
      } catch (error) {
        this.#shrink(request, error);
        return false;
      }
      for (const { confirm } of request) confirm();
    }
    return true;
  }

  #prepare(partition: Partition): PreparedCommit {
    const { state, confirm } = partition.snapshot(roomForOffsets(this.#limit));
    const { metadata, whole } = writeCommitState(state, this.#limit);
    if (!whole) this.#warn(partition);
    const { topic, index } = partition;
    const leaderEpoch = state.leaderEpoch ?? NO_EPOCH;
    return { topic, index, offset: offsetOf(state), leaderEpoch, metadata, partition, confirm };
  }

  /** Makes the next try smaller, or throws if that cannot help. */
  #shrink(request: readonly Commit[], error: unknown): void {
    const type = errorType(error) ?? "";
    if (TOO_LARGE.has(type) && request.length > 1) {
      const size = request.reduce((sum, commit) => sum + sizeOf(commit), 0);
      this.#learned = { bytes: size / 2, until: performance.now() + LEARNED_LIMIT_AGE };
      return;
    }
    const isLarge = request.some(({ metadata }) => metadata.length > SMALLEST_LIMIT);
    if (type !== "OFFSET_METADATA_TOO_LARGE" && !(TOO_LARGE.has(type) && isLarge)) throw error;
    this.#limit /= 2;
    if (this.#limit >= SMALLEST_LIMIT) return;
    throw new ConfigError(
      `Kafka refuses the metadata of a commit. Set offset.metadata.max.bytes to ${DEFAULT_LIMIT}, its default.`,
    );
  }

  #warn({ topic, index }: Partition): void {
    if (performance.now() - this.#warnedAt < WARN_EVERY) return;
    this.#warnedAt = performance.now();
    this.#deps.log.warn(
      { topic, partition: index },
      "The commit metadata is full. Nothing is lost, but after a restart or a rebalance the latest " +
        "messages that await a retry start afresh, and may repeat steps.",
    );
  }
}

function sizeOf({ topic, metadata }: Commit): number {
  return COMMIT_OVERHEAD + topic.length + metadata.length;
}
