import type { Letter } from "../records/letter.js";
import type { Progress } from "../records/progress.js";
import type { QueueRecord } from "../records/record.js";

/**
 * Small text values that every process on one URL shares, each with an expiry by the store's clock. Throttles,
 * schedules and worker heartbeats are built on it, once for all transports.
 *
 * An expired entry counts as absent, and the transport prunes such entries, so that a million names do not
 * stay for ever. A name can be any text of any length.
 */
export interface SharedState {
  /**
   * Applies each change atomically, all in one round trip. Each name appears at most once. If no change has a
   * `write`, the call is read-only.
   */
  swap(changes: readonly StateChange[]): Promise<StateReply>;

  /** Every entry, for a space that has few. */
  list(): Promise<readonly { readonly name: string; readonly value: string }[]>;
}

/** A compare-and-set, or with no `write` a read. */
export interface StateChange {
  readonly name: string;
  readonly write?: {
    /** The write takes effect only if this is the current value; null means absent. */
    readonly expected: string | null;
    /** Null deletes the entry. */
    readonly value: string | null;
    /** Milliseconds until it expires. */
    readonly ttl: number;
  };
}

export interface StateReply {
  /** The store's clock at some moment during the call, in epoch milliseconds. */
  readonly now: number;
  /** For each change, whether it wrote, and the value afterwards. */
  readonly entries: readonly { readonly written: boolean; readonly value: string | null }[];
}

/** What an operator can see of a store. None of it takes a lease, joins a group or changes a message. */
export interface Inspector {
  /** Every queue that the store knows, in any order; on Kafka, those of the group. */
  queues(): Promise<string[]>;

  /**
   * The unsettled messages of a queue, in batches of bounded size and roughly in the order that they would run.
   * It ends even while senders add more, and a message that does not change meanwhile is listed exactly once.
   */
  browse(queue: string): AsyncIterable<readonly WaitingMessage[]>;

  /** For a transport with no `SharedState`: how many live workers read the queue. */
  workers?(queue: string): Promise<number>;

  /**
   * BullMQ only. Copies the failed jobs that postroom neither failed itself nor copied before into the
   * queue's dead letters, marks them as copied, and counts them.
   */
  importFailedJobs?(queue: string, toLetter: (job: FailedJob) => Letter): Promise<number>;
}

export interface WaitingMessage {
  readonly record: QueueRecord;
  /** The same values as its delivery would have. */
  readonly nativeId: string;
  readonly progress: Progress | undefined;
  /** "active" is claimed by a worker. A transport that cannot tell says "waiting". */
  readonly state: "waiting" | "delayed" | "retrying" | "active";
  /** When a delayed or retrying message is due, in epoch milliseconds. */
  readonly dueAt: number | undefined;
}

export interface FailedJob {
  readonly record: QueueRecord;
  /** The same values as its delivery would have. */
  readonly source: string;
  readonly nativeId: string;
  readonly failedReason: string;
  /** The stack trace of its last attempt, or empty. */
  readonly stack: string;
  readonly attempts: number;
  /** In epoch milliseconds. */
  readonly failedAt: number;
}
