import type { DeadLetters } from "../dead-letters/dead-letters.js";
import type { Sendable, SendOptions } from "../define/context.js";
import type { MessageType } from "../define/message.js";
import type { Totals } from "../worker/job.js";
import type { WorkOptions } from "../worker/settings.js";
import type { Worker } from "../worker/worker.js";
import type { PostroomOptions } from "./options.js";
import type { RawMessage } from "../sending/raw-record.js";
import { Room } from "./room.js";

/** Picks a queue. */
export interface QueueOption {
  /** Default: the room's queue. */
  readonly queue?: string | undefined;
}

/** The depth of a queue. */
export interface Status {
  readonly queue: string;
  /** All that is not yet settled, active and delayed messages included. */
  readonly waiting: number;
  readonly dead: number;
  /** Claimed by a worker. This and the next two are there only where the transport knows them. */
  readonly active?: number;
  /** Sent with a delay, or waiting for a retry. */
  readonly delayed?: number;
  readonly oldestAgeMs?: number;
  /**
   * The live workers of the queue. One that died counts until its lease has run out, and those of 1.0.0 may go
   * uncounted. It is missing if the broker does not let this client find out.
   */
  readonly workers?: number;
}

/** A connection to the queues behind one URL. It connects on first use. */
export interface Postroom {
  /**
   * Checks the message as a worker will read it, and resolves with its id once it is stored. A refusal has
   * `issues`. Sends made side by side share one write, and keep the order of the calls.
   */
  send<T extends MessageType>(type: T, input: Sendable<T>, options?: SendOptions): Promise<string>;
  /**
   * An array is checked whole first, so one bad item sends none. Any other iterable is sent as it comes, in
   * bounded memory. An error has `sent`: how many are known to be stored.
   */
  sendMany<T extends MessageType>(
    type: T,
    inputs: Iterable<Sendable<T>> | AsyncIterable<Sendable<T>>,
    options?: Omit<SendOptions, "id" | "unique">,
  ): Promise<{ sent: number }>;
  /** Sends bytes or text untouched and unchecked. */
  sendRaw(
    messages: Iterable<RawMessage> | AsyncIterable<RawMessage>,
    options?: QueueOption,
  ): Promise<{ sent: number }>;
  /** Starts a worker. If the broker is away it resolves all the same, and the worker waits for it. */
  work(options?: WorkOptions): Promise<Worker>;
  /** Works until nothing is due, awaits a retry or is claimed by any worker. Dead letters do not make it fail. */
  drain(options?: WorkOptions): Promise<Totals>;
  deadLetters(options?: QueueOption): DeadLetters;
  status(options?: QueueOption): Promise<Status>;
  /** Stops its workers, waits for sends under way, and disconnects. */
  close(): Promise<void>;
}

/** Opens a room. Wrong options throw at once; nothing connects until it is used. */
export function createPostroom(options: PostroomOptions = {}): Postroom {
  return new Room(options);
}
