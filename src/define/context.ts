import type { Logger } from "pino";
import type { Immutable, Input, MessageType } from "./message.js";
import type { Token } from "./tokens.js";

/** The options of `send` and `ctx.send`. */
export interface SendOptions {
  /** The ordering key; null for none. Default: what the type's `key` returns. */
  readonly key?: string | null | undefined;
  /** The message id. A second message with the same id is dropped only with `unique`. Default: generated. */
  readonly id?: string | undefined;
  /** Milliseconds before it is due; it is then outside its key's order. Kafka needs `outbox`. Default: 0. */
  readonly delay?: number | undefined;
  /** When it is due, in place of `delay`. A time in the past means now. */
  readonly at?: Date | undefined;
  /**
   * Milliseconds for which `id` is remembered. Meanwhile a later send with `unique` and the same id, type and
   * queue is dropped, and resolves as usual. Kafka needs `outbox`. Default: none.
   */
  readonly unique?: number | undefined;
  /** Default: none. */
  readonly headers?: Readonly<Record<string, string>> | undefined;
  /** Default: the type's `queue`, else the room's, or for `ctx.send` the one being read. */
  readonly queue?: string | undefined;
}

/** What `send` takes for a type: its input, which may be read-only. */
export type Sendable<T extends MessageType> = Input<T> | Immutable<Input<T>>;

/** What user code knows about the current delivery. It can be destructured. */
export interface Context {
  /** The message id: the same on every retry and replay. */
  readonly id: string;
  /** The name of the payload's type. */
  readonly type: string;
  readonly queue: string;
  readonly key: string | null;
  /** The headers as text. A repeated header has its last value. */
  readonly headers: Readonly<Record<string, string>>;
  /** The attempt number, starting at 1. A replay starts again at 1. */
  readonly attempt: number;
  /** The running step's name; empty in a validator or a conversion. */
  readonly step: string;
  /** Has the message id, type, step and attempt on every line. */
  readonly log: Logger;
  /** Aborted on a time-out, at the end of a shutdown's grace period, or when another worker takes over. */
  readonly signal: AbortSignal;
  /** Returns what the token's function returns, so a promise if that is async. */
  readonly get: <T>(token: Token<T>) => T;
  /** Sets a token's value for the rest of this delivery. */
  readonly set: <T>(token: Token<T>, value: NoInfer<T>) => void;
  /** Validates a message now and publishes it only if this step succeeds. Resolves with its id. */
  readonly send: <T extends MessageType>(
    type: T,
    input: Sendable<T>,
    options?: SendOptions,
  ) => Promise<string>;
}
