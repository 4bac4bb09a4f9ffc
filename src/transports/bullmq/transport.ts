import { ConfigError } from "../../base/config-error.js";
import { byteLength, headerValue, type OutgoingRecord } from "../../records/record.js";
import type { Inspector, SharedState } from "../capabilities.js";
import {
  type Consumer,
  type Depth,
  type LetterStore,
  type Receiver,
  RecordRefusedError,
  type Transport,
  type TransportOptions,
} from "../contract.js";
import { keepTrying } from "../keep-trying.js";
import { type Address, queueKeys, readAddress, type RedisSettings } from "./address.js";
import { warnOfEviction } from "./client.js";
import { Connection } from "./connection.js";
import { BullmqConsumer } from "./consumer.js";
import { isRedisFull } from "./explain-error.js";
import { BullmqInspector } from "./inspector.js";
import { encodeRecord, encodeWithUnique, jobSize, MAX_DELAY_MS } from "./job-format.js";
import { BullmqLetters } from "./letter-store.js";
import { CHECK_KEYS, DEPTH, SEND } from "./lua/queue.js";
import { inCalls } from "./lua/script.js";
import { BullmqState } from "./shared-state.js";

/** Long enough to ride out a quick restart of Redis. */
const CONNECT_WAIT_MS = 2000;
/** As a dead letter a body can grow sixfold, and must still fit the 512 MB of a string in Redis and in Node. */
const MAX_BODY_BYTES = 64 * 1024 * 1024;
/** Only a message from `ctx.send` has this header. */
const SENT_BY_A_STEP = "postroom-hops";

/** Connects on first use. Throws a ConfigError for a URL or setting that cannot work. */
export function openBullmq(
  url: string,
  options: TransportOptions & { readonly redis?: RedisSettings | undefined },
): Transport {
  return new BullmqTransport(readAddress(url, options.redis), options);
}

class BullmqTransport implements Transport {
  readonly inspector: Inspector;
  readonly #address: Address;
  readonly #options: TransportOptions;
  readonly #connection: Connection;
  readonly #closed = new AbortController();
  readonly #consumers: BullmqConsumer[] = [];
  #evictionCheck: Promise<void> | undefined;

  constructor(address: Address, options: TransportOptions) {
    this.#address = address;
    this.#options = options;
    this.#connection = new Connection(address, { connectWaitMs: CONNECT_WAIT_MS });
    this.inspector = new BullmqInspector(this.#connection, address);
  }

  admission(queue: string): Promise<(record: OutgoingRecord) => string | undefined> {
    return Promise.resolve().then(() => {
      queueKeys(this.#address, queue);
      return refusal;
    });
  }

  async send(queue: string, records: readonly OutgoingRecord[]): Promise<void> {
    const keys = queueKeys(this.#address, queue);
    for (const record of records) {
      const reason = refusal(record);
      if (reason !== undefined) throw new RecordRefusedError(`Redis cannot store a message. ${reason}`);
    }
    const hasUnique = records.some((record) => record.unique !== undefined);
    const [encode, stride] = hasUnique ? [encodeWithUnique, 7] : [encodeRecord, 5];
    let isPaidFor = false;
    for (const args of inCalls(records, encode)) {
      try {
        await this.#connection.script(SEND, keys, [0, stride, ...args]);
      } catch (error) {
        isPaidFor ||= isRedisFull(error) && this.#payFromClaims(queue, records);
        if (!isPaidFor || !isRedisFull(error)) throw error;
        await this.#connection.script(SEND, keys, [1, stride, ...args]);
      }
    }
    await this.#checkEviction(this.#connection);
  }

  async consume(queue: string, receiver: Receiver): Promise<Consumer> {
    const keys = queueKeys(this.#address, queue);
    const signal = AbortSignal.any([receiver.stopping, this.#closed.signal]);
    signal.throwIfAborted();
    // Its own connection, so that a large send cannot hold up the renewal of locks.
    const connection = new Connection(this.#address);
    const hangUp = (): void => connection.close();
    signal.addEventListener("abort", hangUp);
    try {
      const check = (): Promise<unknown> => connection.script(CHECK_KEYS, keys);
      await keepTrying(receiver, "connection", signal, check, (error) => error instanceof ConfigError);
      await this.#checkEviction(connection);
      signal.throwIfAborted();
    } catch (error) {
      hangUp();
      throw error;
    } finally {
      signal.removeEventListener("abort", hangUp);
    }
    const { log, lease } = this.#options;
    const consumer = new BullmqConsumer(this.#address, {
      connection,
      keys,
      receiver,
      log,
      lease: Math.ceil(lease),
    });
    this.#consumers.push(consumer);
    return consumer;
  }

  async depth(queue: string): Promise<Depth> {
    const reply = await this.#connection.script(DEPTH, queueKeys(this.#address, queue));
    const [waiting, active, delayed, oldestAgeMs] = reply as [number, number, number, number];
    return { waiting, active, delayed, ...(oldestAgeMs >= 0 && { oldestAgeMs }) };
  }

  letters(queue: string): LetterStore {
    return new BullmqLetters(this.#connection, queueKeys(this.#address, queue));
  }

  state(space: string): SharedState {
    return new BullmqState(this.#connection, this.#address, space);
  }

  close(): Promise<void> {
    this.#closed.abort();
    for (const consumer of this.#consumers.splice(0)) consumer.abandon();
    this.#connection.close();
    return Promise.resolve();
  }

  /**
   * If every handler sends a message, a full Redis would never drain: no job can finish until its send is
   * stored. So steps may send as many bytes as the jobs that this process holds will free. Each job is
   * counted only once.
   */
  #payFromClaims(queue: string, records: readonly OutgoingRecord[]): boolean {
    if (!records.every((record) => headerValue(record.headers, SENT_BY_A_STEP) !== undefined)) return false;
    // On a Cluster another queue may be on another node.
    const consumers = this.#consumers.filter(
      (consumer) => !this.#address.cluster || consumer.queue === queue,
    );
    const claims = consumers.flatMap((consumer) => consumer.claims());
    let cost = records.reduce((sum, record) => sum + jobSize(byteLength(record.body)), 0);
    if (cost > claims.reduce((sum, claim) => sum + claim.sendAllowance, 0)) return false;
    for (const claim of claims) {
      const paid = Math.min(cost, claim.sendAllowance);
      claim.sendAllowance -= paid;
      cost -= paid;
    }
    return true;
  }

  #checkEviction(connection: Connection): Promise<void> {
    return (this.#evictionCheck ??= connection
      .run((client) => warnOfEviction(client, this.#options.log))
      .catch(() => (this.#evictionCheck = undefined)));
  }
}

function refusal(record: OutgoingRecord): string | undefined {
  const bytes = byteLength(record.body);
  if (bytes > MAX_BODY_BYTES) {
    return `Its body has ${bytes} bytes, and BullMQ takes ${MAX_BODY_BYTES}. Store the data elsewhere and send a reference.`;
  }
  return (record.delay ?? 0) > MAX_DELAY_MS ? "Its delay is over 100 years, which is the limit." : undefined;
}
