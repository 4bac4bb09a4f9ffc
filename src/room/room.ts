import type { Logger } from "pino";
import { adaptLogger } from "../base/adapt-logger.js";
import { ConfigError, throwIfInvalid } from "../base/config-error.js";
import { andThen, ignore, isThenable, type MaybeAsync } from "../base/maybe-async.js";
import { aName, fields } from "../base/option-checks.js";
import { warnOnce } from "../base/warn-once.js";
import { type FullDeadLetters, openDeadLetters } from "../dead-letters/dead-letters.js";
import { PayloadReader } from "../dead-letters/payload-reader.js";
import type { SendOptions } from "../define/context.js";
import { PermanentError } from "../define/errors.js";
import type { MessageType } from "../define/message.js";
import type { Addressed } from "../sending/pending-sends.js";
import { destination, outgoingRecord } from "../sending/outgoing.js";
import { queueNames, type WaitingSource } from "../operations/waiting.js";
import { Registry } from "../registry/registry.js";
import { type Definitions, type DispatchSettings, dispatchSettings } from "../registry/settings.js";
import type { OutgoingRecord } from "../records/record.js";
import { isTracing, traceSend } from "../telemetry/tracing.js";
import type { Transport } from "../transports/contract.js";
import { countWorkers, type ThrottleBacklog, throttleBacklogs } from "../worker/heartbeat.js";
import type { Totals } from "../worker/job.js";
import {
  checkRelayOptions,
  checkWorkOptions,
  type Relay,
  type RelayOptions,
  type WorkOptions,
} from "../worker/settings.js";
import { RunningWorker } from "../worker/worker.js";
import { defaultLogger } from "./default-logger.js";
import { assertOptions, type PostroomOptions, resolveUrl } from "./options.js";
import type { FullPostroom, QueueOption, Status, TransactionOption } from "./postroom.js";
import { closed, Stores } from "./stores.js";
import { type RawMessage, rawRecord } from "../sending/raw-record.js";
import { SchemaDeadlines } from "../sending/schema-deadlines.js";
import { type Items, sendStream } from "../sending/send-stream.js";
import type { Sender } from "../sending/sender.js";

const checkQueueOption = fields({ queue: aName });

/** `Postroom`, and what the command line and the console need beyond it. */
export class Room implements FullPostroom {
  readonly url: string;
  readonly outboxUrl: string | undefined;
  readonly queue: string;
  readonly log: Logger;
  readonly settings: DispatchSettings;
  readonly #options: PostroomOptions;
  readonly #definitions: () => Promise<Definitions>;
  readonly #lease: number;
  readonly #schemaDeadlines: SchemaDeadlines;
  readonly #stores: Stores;
  /** Its workers and relays. */
  readonly #running = new Set<{ stop(): Promise<void> }>();
  #closing: Promise<void> | undefined;

  /** `definitions` replaces `options.handlers`, and is called only when the definitions are needed. */
  constructor(options: PostroomOptions, definitions?: () => Promise<Definitions>) {
    assertOptions(options);
    this.#options = options;
    this.#definitions = definitions ?? (() => Promise.resolve(options.handlers ?? []));
    this.url = resolveUrl(options.url);
    this.queue = options.queue ?? "default";
    this.#lease = options.lease ?? 20_000;
    this.log = options.logger ? adaptLogger(options.logger) : defaultLogger();
    this.#stores = new Stores(this.url, options, this.log, this.#lease);
    this.outboxUrl = this.#stores.outboxUrl;
    this.settings = dispatchSettings(options);
    this.#schemaDeadlines = new SchemaDeadlines(this.settings.timeout);
  }

  async send(type: MessageType, input: unknown, given?: SendOptions & TransactionOption): Promise<string> {
    const [options, transaction] = splitTransaction(given);
    const sender = this.#stores.sender(destination(type, options, this.queue), transaction);
    const record = this.#record(type, input, options);
    const records = andThen(record, (made) => [made]);
    await write(sender, records, (options?.key ?? type.options.key) !== undefined);
    return (isThenable(record) ? await record : record).id;
  }

  async sendMany(
    type: MessageType,
    inputs: Items<unknown>,
    given?: SendOptions & TransactionOption,
  ): Promise<{ sent: number }> {
    const [options, transaction] = splitTransaction(given);
    if (options?.unique !== undefined) {
      throw new ConfigError(
        "sendMany does not take unique, since each message needs an id. Use send or sendRaw.",
      );
    }
    const sender = this.#stores.sender(destination(type, options, this.queue), transaction);
    const toRecord = (input: unknown): MaybeAsync<OutgoingRecord> => this.#record(type, input, options);
    return sendStream(inputs, { sender, toRecord, write: (records) => write(sender, records) });
  }

  async sendRaw(
    messages: Items<RawMessage>,
    given?: QueueOption & TransactionOption,
  ): Promise<{ sent: number }> {
    const [options, transaction] = splitTransaction(given);
    const sender = this.#stores.sender(this.#queueIn(options), transaction);
    return sendStream(messages, { sender, toRecord: rawRecord });
  }

  async work(options: WorkOptions = {}): Promise<RunningWorker> {
    const worker = await this.newWorker(options);
    await worker.start();
    return worker;
  }

  async drain(options: WorkOptions = {}): Promise<Totals> {
    const worker = await this.newWorker(options);
    await worker.start("drain");
    worker.stopWhenDrained();
    return worker.done;
  }

  /** With `drain`, it stops by itself once no due row is left. */
  relay(options?: RelayOptions, drain = false): Relay {
    throwIfInvalid("the options", checkRelayOptions(options, ""));
    if (this.#closing) throw closed();
    const relay = this.#stores.relay({ ...options, drain, queue: this.queue, onDead: this.#options.onDead });
    this.#running.add(relay);
    void relay.ended.then(() => this.#running.delete(relay));
    return relay;
  }

  deadLetters(options?: QueueOption): FullDeadLetters {
    const queue = this.#queueIn(options);
    const store = async (): Promise<ReturnType<Transport["letters"]>> =>
      (await this.#stores.transport()).letters(queue);
    const payloads = (): Promise<PayloadReader> => this.payloads(queue);
    return openDeadLetters({ queue, store, registry: () => this.registry("work"), payloads, log: this.log });
  }

  /** Reads the payload of any record of a queue, through the handlers if there are any. */
  payloads(queue: string): Promise<PayloadReader> {
    return PayloadReader.open(queue, () => this.registry("send"), this.log);
  }

  async status(options?: QueueOption): Promise<Status> {
    const queue = this.#queueIn(options);
    const transport = await this.#stores.transport();
    // This may throw synchronously. Inside the list below, that would leave an earlier promise's rejection
    // unhandled.
    const letters = transport.letters(queue);
    const [{ waiting, ...rest }, dead, workers, outbox] = await Promise.all([
      transport.depth(queue),
      letters.count(),
      countWorkers(transport, queue, this.log),
      this.#stores.outboxStatus(queue),
    ]);
    return { queue, waiting, dead, ...rest, ...(workers !== undefined && { workers }), ...outbox };
  }

  /** Every queue that the store knows or a live worker reads, by name. */
  async queues(): Promise<string[]> {
    return queueNames(await this.#stores.transport());
  }

  async throttleBacklogs(...queues: string[]): Promise<ThrottleBacklog[]> {
    return throttleBacklogs(await this.#stores.transport(), queues);
  }

  /** For `peek`, `check` and the like. */
  waiting(queue: string): WaitingSource {
    const { settings, log } = this;
    return {
      queue,
      settings,
      log,
      transport: () => this.#stores.transport(),
      registry: (purpose) => this.registry(purpose),
    };
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  /** Built afresh, with the rules as they are now. */
  async registry(purpose: Parameters<typeof Registry.build>[2]): Promise<Registry> {
    return Registry.build(await this.#definitions(), this.settings, purpose);
  }

  sender(queue: string): Sender {
    return this.#stores.sender(queue);
  }

  /** A worker that has not started, for a caller that must be able to stop it while it starts. */
  async newWorker(options: WorkOptions): Promise<RunningWorker> {
    throwIfInvalid("the options", checkWorkOptions(options, ""));
    const loadRegistry = async (): Promise<Registry> => this.#stores.checkSteps(await this.registry("work"));
    const registry = await loadRegistry();
    const transport = await this.#stores.transport();
    const [outbox, state] = await Promise.all([this.#stores.workerOutbox(), this.#stores.scheduleStates()]);
    if (this.#closing) throw closed();
    const { concurrency = 32, breaker, onDead } = this.#options;
    const worker = new RunningWorker(
      {
        ...options,
        queues: [...new Set(options.queues ?? [this.queue])],
        grace: options.grace ?? 30_000,
        concurrency,
        lease: this.#lease,
        breaker,
        onDead,
        log: this.log,
        transport,
        outbox,
        loadRegistry,
        schedules: {
          queue: this.queue,
          state,
          send: (type, input, sendOptions) => this.send(type, input, sendOptions),
        },
        publish: (messages) => this.#publish(messages),
      },
      registry,
    );
    this.#running.add(worker);
    void worker.ended.then(() => this.#running.delete(worker));
    return worker;
  }

  #record(type: MessageType, input: unknown, options?: SendOptions): ReturnType<typeof outgoingRecord> {
    const record = outgoingRecord(type, input, options, this.settings.limits, warnOnce(this.log));
    return this.#schemaDeadlines.apply(type.name, record);
  }

  /**
   * Checks all of a step's messages against the broker's limits before it writes any. A refusal is a permanent
   * error.
   */
  async #publish(messages: readonly Addressed[]): Promise<void> {
    const batches = new Map<Sender, OutgoingRecord[]>();
    for (const { queue, record } of messages) {
      const sender = this.sender(queue);
      const refusal = (await sender.admission())(record);
      if (refusal !== undefined) throw new PermanentError(`ctx.send was refused: ${refusal}`);
      if (!batches.get(sender)?.push(record)) batches.set(sender, [record]);
    }
    await Promise.all(Array.from(batches, ([sender, records]) => write(sender, records)));
  }

  #queueIn(options: QueueOption | undefined): string {
    throwIfInvalid("the options", checkQueueOption(options, ""));
    return options?.queue ?? this.queue;
  }

  async #close(): Promise<void> {
    await Promise.all(Array.from(this.#running, (worker) => worker.stop()));
    this.#schemaDeadlines.shorten();
    await this.#stores.close();
  }
}

/** Sends with a span for each record, if anything is tracing. */
function write(
  sender: Sender,
  records: MaybeAsync<readonly OutgoingRecord[]>,
  mayHaveKey?: boolean,
): Promise<void> {
  return isTracing() ? writeTraced(sender, records, mayHaveKey) : sender.send(records, mayHaveKey);
}

async function writeTraced(
  sender: Sender,
  records: MaybeAsync<readonly OutgoingRecord[]>,
  mayHaveKey?: boolean,
): Promise<void> {
  let end: ReturnType<typeof traceSend>["end"] = ignore;
  const traced = andThen(records, (made) => {
    const trace = traceSend(sender.queue, made);
    end = trace.end;
    return trace.records;
  });
  try {
    await sender.send(traced, mayHaveKey);
  } catch (error) {
    end({ error });
    throw error;
  }
  end();
}

/**
 * Separates `transaction` from the other options. A value that is not an object is left for validation to
 * reject.
 */
function splitTransaction<T extends object>(
  given: (T & TransactionOption) | undefined,
): [T | undefined, unknown] {
  if (!given || !("transaction" in Object(given))) return [given, undefined];
  const { transaction, ...options } = given;
  return [Object.keys(options).length > 0 ? (options as T) : undefined, transaction];
}
