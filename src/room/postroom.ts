import type { DeadLetters, FullDeadLetters } from "../dead-letters/dead-letters.js";
import type { Sendable, SendOptions } from "../define/context.js";
import type { MessageType } from "../define/message.js";
import type { Totals } from "../worker/job.js";
import type { Relay, RelayOptions, WorkOptions } from "../worker/settings.js";
import type { Worker } from "../worker/worker.js";
import type { PostroomOptions } from "./options.js";
import type { RawMessage } from "../sending/raw-record.js";
import { Room } from "./room.js";

/** Picks a queue. */
export interface QueueOption {
  /** Default: the room's queue. */
  readonly queue?: string | undefined;
}

/** Makes a send part of a transaction. */
export interface TransactionOption {
  /**
   * An open transaction of pg, Drizzle, Kysely, Knex, Prisma, TypeORM or postgres.js. The message exists if and
   * only if that commits. It needs a `postgres://` `url` or `outbox` in the same database. Default: none.
   */
  readonly transaction?: object | undefined;
}

/** The depth of a queue. */
export interface Status {
  readonly queue: string;
  /** The number of messages that are not yet settled, including active and delayed ones. */
  readonly waiting: number;
  readonly dead: number;
  /** Claimed by a worker. This and the next two fields are present only if the transport knows them. */
  readonly active?: number;
  /** Not due yet: sent with a delay, or waiting for a retry or a throttle. */
  readonly delayed?: number;
  readonly oldestAgeMs?: number;
  /**
   * The live workers of the queue. One that died counts until its lease has run out, and those of 1.0.0 may go
   * uncounted. It is missing if the broker does not let this client find out.
   */
  readonly workers?: number;
  /** With `outbox`: the due rows that are not yet relayed to this queue. They do not count as `waiting`. */
  readonly outbox?: number;
  /** How long the oldest of those has been due, if there is one. */
  readonly outboxLagMs?: number;
  /** If there are any: due rows for a queue of this name on other brokers, which this room never relays. */
  readonly otherDestinations?: readonly {
    readonly destination: string;
    readonly rows: number;
    readonly lagMs: number;
  }[];
}

/** A connection to the queues behind one URL. It connects on first use. */
export interface Postroom {
  /**
   * Validates the message as a worker will read it, and resolves with its id once it is stored. A validation
   * error has `issues`. Concurrent sends share one write, and keep the order of the calls.
   */
  send<T extends MessageType>(
    type: T,
    input: Sendable<T>,
    options?: SendOptions & TransactionOption,
  ): Promise<string>;
  /**
   * An array is validated in full first, so nothing is sent if any item is invalid. Any other iterable is
   * streamed in bounded memory. An error has `sent`: how many messages are known to be stored.
   */
  sendMany<T extends MessageType>(
    type: T,
    inputs: Iterable<Sendable<T>> | AsyncIterable<Sendable<T>>,
    options?: Omit<SendOptions, "id" | "unique"> & TransactionOption,
  ): Promise<{ sent: number }>;
  /** Sends bytes or text without changing or validating them. */
  sendRaw(
    messages: Iterable<RawMessage> | AsyncIterable<RawMessage>,
    options?: QueueOption & TransactionOption,
  ): Promise<{ sent: number }>;
  /** Starts a worker. If the broker is unreachable it still resolves, and the worker waits for it. */
  work(options?: WorkOptions): Promise<Worker>;
  /**
   * Runs a worker until no message is due, awaiting a retry or claimed by any worker. Dead letters do not
   * make it reject.
   */
  drain(options?: WorkOptions): Promise<Totals>;
  /** Optional only so that a fake written for 1.0.0 still compiles. What `createPostroom` returns always has it. */
  relay?: FullPostroom["relay"];
  deadLetters(options?: QueueOption): DeadLetters;
  status(options?: QueueOption): Promise<Status>;
  /** Stops its workers and relays, waits for pending sends, and disconnects. */
  close(): Promise<void>;
}

/** What `createPostroom` returns. */
export interface FullPostroom extends Postroom {
  /** Moves messages from `outbox` to the broker, for a service that has no worker. Every worker does so too. */
  relay(options?: RelayOptions): Relay;
  deadLetters(options?: QueueOption): FullDeadLetters;
}

/** Opens a room. Wrong options throw at once; nothing connects until it is used. */
export function createPostroom(options?: PostroomOptions): FullPostroom;
/**
 * Calls never resolve to this overload. `ReturnType` and mocking libraries read the last one, and so accept any
 * `Postroom`.
 */
export function createPostroom(options?: PostroomOptions): Postroom;
export function createPostroom(options: PostroomOptions = {}): FullPostroom {
  return new Room(options);
}
