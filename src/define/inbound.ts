import { define, type Definition } from "./definition.js";
import type { MessageType } from "./message.js";

/* eslint-disable @typescript-eslint/no-explicit-any -- as from JSON.parse, so users need no cast */

/** A record as the functions of `inbound` see it. */
export interface InboundRecord {
  readonly queue: string;
  readonly key: string | null;
  /** The last value of each header, as text. */
  readonly headers: Readonly<Record<string, string>>;
  /** The name of a plain BullMQ job. */
  readonly jobName: string | undefined;
  /** Null for a tombstone. */
  readonly body: Buffer | null;
  /** The schema id, if the body begins with a Confluent Schema Registry prefix. */
  readonly schemaId: number | undefined;
  /** What `decode` returned, or else the body's JSON, which is parsed on first use. Null for a tombstone. */
  readonly value: any;
}

/** The options of `inbound`. */
export interface InboundOptions {
  /** The type of every record, or a function that returns a type or its name. Undefined is `unknown-type`. */
  readonly type: MessageType | ((record: InboundRecord) => MessageType | string | null | undefined);
  /**
   * Turns the body into a value, and may be async. A throw makes the message `malformed`, except that a
   * `RetryLaterError` retries it. It is not called for a tombstone. Default: the type's `codec`, else JSON.
   */
  readonly decode?: ((body: Buffer, record: InboundRecord) => unknown) | undefined;
  /** Picks the payload out of the value. A string that holds JSON is parsed. Default: the whole value. */
  readonly payload?: ((value: any, record: InboundRecord) => unknown) | undefined;
  /** The message id, such as the provider's event id. Default: the id that the transport gives. */
  readonly id?: ((record: InboundRecord) => string | number | bigint | null | undefined) | undefined;
}

/* eslint-enable @typescript-eslint/no-explicit-any */

export interface InboundDefinition extends Definition<"inbound"> {
  readonly queues: readonly string[];
  readonly options: InboundOptions;
}

/**
 * Says what a queue holds, and turns envelope detection off for it. It applies to each record that has no
 * type from postroom's own `send`.
 */
export function inbound(queue: string | readonly string[], options: InboundOptions): Definition<"inbound"> {
  // `types` registers a type that no step names. JavaScript callers may leave the options out.
  const types = [(options as InboundOptions | undefined)?.type];
  return define("inbound", { queues: [queue].flat(), options, types });
}
