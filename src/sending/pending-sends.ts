import { createHash } from "node:crypto";
import { ConfigError } from "../base/config-error.js";
import { ignore } from "../base/maybe-async.js";
import type { Warn } from "../base/warn-once.js";
import type { Limits } from "../decode/settings.js";
import type { Context, SendOptions } from "../define/context.js";
import { PermanentError } from "../define/errors.js";
import type { MessageType } from "../define/message.js";
import { derivedOrigin, withOrigin } from "../records/origin.js";
import type { OutgoingRecord } from "../records/record.js";
import { destination, outgoingRecord } from "./outgoing.js";

const HOPS = "postroom-hops";
const CORRELATION_ID = "postroom-correlation-id";
const TRACE_HEADERS = ["traceparent", "tracestate", "baggage"];

export interface Addressed {
  readonly queue: string;
  /** It need not be registered: another service may be the one to read it. */
  readonly type: MessageType;
  readonly record: OutgoingRecord;
}

/**
 * The promise that `ctx.send` returns. It records whether it was awaited, so that a forgotten `await` cannot
 * hide an error.
 */
class Receipt implements Promise<string> {
  readonly [Symbol.toStringTag] = "Promise";
  readonly prepared: Promise<Addressed & { id: string }>;
  seen = false;

  constructor(prepared: Receipt["prepared"]) {
    this.prepared = prepared;
    prepared.catch(ignore);
  }

  readonly then: Promise<string>["then"] = (onId, onError) => this.#id().then(onId, onError);
  readonly catch: Promise<string>["catch"] = (onError) => this.#id().catch(onError);
  readonly finally: Promise<string>["finally"] = (onEnd) => this.#id().finally(onEnd);

  async #id(): Promise<string> {
    this.seen = true;
    return (await this.prepared).id;
  }
}

/** The messages that one step has sent, held back until it succeeds. */
export class PendingSends {
  readonly #receipts: Receipt[] = [];
  readonly #ctx: Context;
  readonly #origin: string | undefined;
  readonly #limits: Limits;
  readonly #warn: Warn | undefined;
  /** How many came before those in `#receipts`. A message's position is part of its id. */
  #offset = 0;

  /** `origin` is that of the step's own message, if it has one. */
  constructor(ctx: Context, origin: string | undefined, limits: Limits, warn?: Warn) {
    this.#origin = origin;
    this.#warn = warn;
    this.#ctx = ctx;
    this.#limits = limits;
  }

  add(type: MessageType, input: unknown, options: SendOptions | undefined): Promise<string> {
    const receipt = new Receipt(this.#prepare(type, input, options, this.#offset + this.size));
    this.#receipts.push(receipt);
    return receipt;
  }

  get size(): number {
    return this.#receipts.length;
  }

  truncate(size: number): void {
    this.#receipts.splice(size);
  }

  /** For messages that have been stored. */
  clear(): void {
    this.#offset += this.#receipts.splice(0).length;
  }

  /** Numbers later messages after those of `other`, and with `withMessages` takes those over too. */
  adopt(other: PendingSends, withMessages: boolean): void {
    if (withMessages) for (const receipt of other.#receipts) this.#receipts.push(receipt);
    this.#offset = other.#offset + other.size - this.size;
  }

  /**
   * Returns the messages in the order sent. A send error that the step awaited is the step's to handle; any
   * other fails the step.
   */
  async contents(): Promise<Addressed[]> {
    const accepted: Addressed[] = [];
    for (const receipt of this.#receipts) {
      try {
        accepted.push(await receipt.prepared);
      } catch (error) {
        if (!receipt.seen) throw error;
      }
    }
    return accepted;
  }

  async #prepare(
    type: MessageType,
    input: unknown,
    options: SendOptions | undefined,
    position: number,
  ): Receipt["prepared"] {
    const ctx = this.#ctx;
    if (options && "transaction" in Object(options)) {
      throw new ConfigError(
        "ctx.send takes no transaction. Give the step one, and its sends commit with its writes.",
      );
    }
    const queue = destination(type, options, ctx.queue);
    const hops = Math.max(Number.parseInt(ctx.headers[HOPS] ?? "", 10) || 0, 0) + 1;
    if (hops > this.#limits.hops) {
      throw new PermanentError(
        `Messages have sent messages ${this.#limits.hops} deep, which looks like a loop. Break it, or raise limits.hops.`,
      );
    }
    const headers = {
      ...Object.fromEntries(Object.entries(ctx.headers).filter(([name]) => TRACE_HEADERS.includes(name))),
      [CORRELATION_ID]: ctx.headers[CORRELATION_ID] ?? ctx.id,
      ...options?.headers,
      [HOPS]: String(hops),
    };
    const id = options?.id ?? derivedId(ctx.id, ctx.step, position);
    const record = await outgoingRecord(type, input, { ...options, id, headers }, this.#limits, this.#warn);
    if (this.#origin === undefined || options?.id !== undefined) return { queue, type, id, record };
    return {
      queue,
      type,
      id,
      record: withOrigin(record, queue, derivedOrigin(this.#origin, ctx.step, position)),
    };
  }
}

/** A version 8 UUID, so that it fits wherever a generated id does. Users store it: it must never change. */
function derivedId(parent: string, step: string, position: number): string {
  const hex = createHash("sha256")
    .update(JSON.stringify([parent, step, position]))
    .digest("hex");
  return `${hex.slice(0, 8)}-${hex.slice(8, 12)}-8${hex.slice(13, 16)}-8${hex.slice(17, 20)}-${hex.slice(20, 32)}`;
}
