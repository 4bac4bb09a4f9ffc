import type { Logger } from "pino";
import type { Letter } from "../records/letter.js";
import type { Progress } from "../records/progress.js";
import type { OutgoingRecord, QueueRecord } from "../records/record.js";
import type { Inspector, SharedState } from "./capabilities.js";

/**
 * A transport moves records, keeps key order and applies outcomes. It knows no schema.
 *
 * Every method but `consume` rejects within seconds when the broker is unreachable, and works again by itself
 * once it is back. No error or log line may hold a password or any part of a body.
 */
export interface Transport {
  /**
   * Returns a check for records that are to be sent to `queue`. The check returns the reason for a refusal, or
   * undefined. The caller caches it and runs it before batching, so that one bad record cannot fail the rest of
   * its batch.
   */
  admission(queue: string): Promise<(record: OutgoingRecord) => string | undefined>;

  /**
   * Stores the records durably, in order, and only then resolves. After a rejection any of them may be
   * stored. The caller batches concurrent sends, and has one call in flight for each queue.
   *
   * A rejection that no retry can fix is a `RecordRefusedError` if it is about a record, else a
   * `ConfigError`. Callers treat any other error, such as a full broker, as temporary.
   */
  send(queue: string, records: readonly OutgoingRecord[]): Promise<void>;

  /**
   * Starts delivering. Rejects, before any delivery, on errors that retrying cannot fix, such as a wrong
   * password or an unusable dead-letter store. While the broker is only unreachable it calls
   * `receiver.trouble` and keeps trying. It rejects once `receiver.stopping` is aborted.
   */
  consume(queue: string, receiver: Receiver): Promise<Consumer>;

  /** Rejects with a ConfigError if the URL cannot tell, as with Kafka and no group. */
  depth(queue: string): Promise<Depth>;

  letters(queue: string): LetterStore;

  /** Absent on Kafka, which has nowhere to keep it. Each `space` is a namespace of its own. */
  state?(space: string): SharedState;

  readonly inspector?: Inspector;

  /** Releases every connection and timer, within seconds, whatever state the broker is in. */
  close(): Promise<void>;
}

/** The broker will never take one of the records, however often it is sent. */
export class RecordRefusedError extends Error {
  override readonly name: string = "RecordRefusedError";
  /**
   * If the transport knows: the reason for each refused record, by its index in the call. Every other record
   * of the call is then stored.
   */
  declare readonly refused?: ReadonlyMap<number, string>;
}

export interface TransportOptions {
  readonly log: Logger;
  /**
   * How long a worker's claim lasts without renewal, in milliseconds. Other workers then take its messages over.
   */
  readonly lease: number;
}

export interface Depth {
  /** All that is not yet settled, active and delayed messages included. */
  readonly waiting: number;
  readonly active?: number;
  /** Not due yet: sent with a delay, or waiting for a retry. */
  readonly delayed?: number;
  readonly oldestAgeMs?: number;
}

/** The worker, as a transport sees it. None of these throws. */
export interface Receiver {
  /** How many deliveries the worker can run at once, over all of its queues. It never changes. */
  readonly concurrency: number;

  /**
   * This queue's part of `concurrency`, at least 1. It changes, so read it before each claim. Besides the parked
   * ones, keep this many deliveries unsettled, or up to twice as many while they finish quickly.
   */
  readonly share: number;

  /**
   * How many unsettled deliveries are parked: they wait for a breaker, a throttle or a batch, and hold no
   * slot. There can be thousands. Renew their leases, and do not count them against `share`.
   */
  readonly parked: number;

  /** `listener` is called when `share` or `parked` has grown, so that there is room to claim more. */
  onRoom(listener: () => void): void;

  /** Once aborted, deliver nothing more. Leases are still renewed, and settlements stored. */
  readonly stopping: AbortSignal;

  /**
   * A record with a key is delivered only once every earlier one with that key is settled as done or
   * dead, on whichever worker. Its lease is renewed for as long as it is unsettled.
   */
  deliver(delivery: Delivery): void;

  /** A settlement has taken effect; for a dead letter, its write is confirmed. Called once for each settlement. */
  settled(delivery: Delivery, settlement: Settlement): void;

  /** Another worker may now have it. The work is aborted, and a later `settle` must change nothing. */
  lost(delivery: Delivery): void;

  /**
   * Says that `activity` ("connection", "dead-letter write") is failing and being retried, or with no
   * error that it works again. The worker logs it, and is not ready meanwhile.
   */
  trouble(activity: string, error?: unknown): void;

  /** The consumer cannot go on, or met a format newer than it knows. The worker ends. */
  fail(error: unknown): void;
}

export interface Consumer {
  /**
   * True if the queue has nothing due, nothing awaiting a retry and nothing claimed by any worker.
   * Delayed messages that are not due and job schedulers do not count. Polled while the worker is idle.
   */
  drained(): Promise<boolean>;

  /**
   * Called after `stopping`, once every delivery has had its `settle` call. Stores those settlements and
   * returns all other messages to the queue, without marking them as interrupted. Gives up after `ms`; the
   * leases then expire.
   */
  close(ms: number): Promise<void>;

  /**
   * For a transport with no `SharedState`: the part of the queue that this worker owns now, from 0 to 1.
   * Each worker takes that part of a throttle's limit.
   */
  ownedFraction?(): number;
}

export interface Delivery {
  readonly record: QueueRecord;

  /**
   * A readable identifier of this stored record. It is the same on every redelivery, and is never reused for
   * another record, even after the queue is deleted and recreated.
   */
  readonly source: string;

  /** The message id if neither the record nor its body has one. The same on every redelivery. */
  readonly nativeId: string;

  /** What the last retry or checkpoint stored. */
  readonly progress: Progress | undefined;

  /**
   * A worker died or lost its lease while this may have been running. A false positive is safe: the message
   * only runs alone once. For a message that keeps crashing workers, this must eventually be true on every
   * delivery.
   */
  readonly interrupted: boolean;

  /** Stores progress durably and keeps the lease. Keeps trying; rejects only if the delivery is lost. */
  checkpoint(progress: Progress): Promise<void>;

  /** Called once. The transport keeps trying until it has taken effect or the delivery is lost. */
  settle(settlement: Settlement): void;
  /** Called after `settle` with "done": the worker will not read `record` or `source` again. */
  dropRecord?(): void;
}

export type Settlement =
  | { readonly kind: "done" }
  /** Deliver it again after `delay` ms, and hold its key meanwhile. A hand-back has a delay of 0. */
  | { readonly kind: "retry"; readonly delay: number; readonly progress: Progress | undefined }
  /** The record may leave the queue only with, or after, the confirmed write of its dead letter. */
  | { readonly kind: "dead"; readonly letter: Letter };

/** The dead letters of one queue. They never expire, and no size of body is too large. */
export interface LetterStore {
  count(): Promise<number>;

  /**
   * Every dead letter, in the order stored, in batches of bounded size. It ends with the last one that existed at
   * the start. Concurrent removals must not make it skip any others.
   */
  scan(): AsyncIterable<readonly Letter[]>;

  /** Returns the dead letters that exist, in the order stored. Any text is safe as an id. */
  get(ids: readonly string[]): Promise<Letter[]>;

  /** Stores the dead letters whose ids do not exist yet, in order, and returns how many it stored. */
  add(letters: readonly Letter[]): Promise<number>;

  /** Deletes dead letters, and returns how many existed. */
  remove(ids: readonly string[]): Promise<number>;

  /**
   * Puts each record on the queue, in order, and removes its dead letter. Returns how many this call moved. Of
   * two concurrent calls, only one moves each dead letter. A crash leaves the dead letter, the record, or (for
   * this batch alone) both. On Kafka only the group that failed gets the record.
   */
  replay(moves: readonly { readonly letterId: string; readonly record: QueueRecord }[]): Promise<number>;
}
