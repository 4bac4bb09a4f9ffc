import type { Logger } from "pino";
import { ConfigError } from "../base/config-error.js";
import { ignore } from "../base/maybe-async.js";
import type { RelayDeps } from "../outbox/forward.js";
import type { Outbox, OutboxStatus } from "../outbox/outbox.js";
import type { Registry } from "../registry/registry.js";
import { allSteps } from "../registry/route.js";
import { Sender, type SendTarget } from "../sending/sender.js";
import type { SharedState } from "../transports/capabilities.js";
import type { Transport } from "../transports/contract.js";
import type { RelaySettings } from "../worker/relay-process.js";
import type { Relay, WorkerSettings } from "../worker/settings.js";
import { transportFor } from "./open-transport.js";
import { isPostgresUrl, type PostroomOptions, resolveOutboxUrl } from "./options.js";

/** The remedy in errors about a feature that needs PostgreSQL, in a room that has none. */
const SET_OUTBOX =
  "Set outbox (--outbox, POSTROOM_OUTBOX_URL) to the postgres:// URL of that database, or use it as url.";

/** Opened on first use. A failure is not cached, so that the next use tries again. */
class Lazy<T> {
  opening: Promise<T> | undefined;
  readonly #open: () => Promise<T>;

  constructor(open: () => Promise<T>) {
    this.#open = open;
  }

  get(): Promise<T> {
    return (this.opening ??= this.#open().catch((error: unknown) => {
      this.opening = undefined;
      throw error;
    }));
  }
}

/** A room's broker and outbox, and the senders that write to them. Each is loaded and opened only when it is needed. */
export class Stores {
  /** Undefined if there is none, as with a PostgreSQL `url`. */
  readonly outboxUrl: string | undefined;
  /** There is a database in which messages can be stored with an application's writes. */
  readonly hasDatabase: boolean;
  readonly #url: string;
  readonly #options: PostroomOptions;
  readonly #broker: Lazy<Transport>;
  readonly #outbox = new Lazy(() => this.#openOutbox());
  readonly #both = new Lazy(() => this.#openBoth());
  readonly #log: Logger;
  readonly #lease: number;
  readonly #senders = new Map<string, Sender>();
  readonly #inTransactions = new WeakMap<object, Map<string, Sender>>();
  readonly #busy = new Set<Sender>();
  #isClosed = false;

  constructor(url: string, options: PostroomOptions, log: Logger, lease: number) {
    const connect = transportFor(url);
    const { redis, kafka, postgres } = options;
    this.outboxUrl = resolveOutboxUrl(options.outbox, url);
    this.hasDatabase = this.outboxUrl !== undefined || isPostgresUrl(url);
    this.#url = url;
    this.#options = options;
    this.#broker = new Lazy(() => connect({ log, lease, redis, kafka, postgres }));
    this.#log = log;
    this.#lease = lease;
  }

  /** The broker, together with its outbox if it has one. */
  transport(): Promise<Transport> {
    return this.#use(this.outboxUrl === undefined ? this.#broker : this.#both);
  }

  outbox(): Promise<Outbox> {
    return this.#use(this.#outbox);
  }

  /** The part of a status that is about the outbox, if there is one. */
  async outboxStatus(queue: string): Promise<OutboxStatus | undefined> {
    return this.outboxUrl === undefined ? undefined : (await this.outbox()).status(queue);
  }

  /** Throws if a step has a transaction that cannot be run. */
  checkSteps(registry: Registry): Registry {
    const step = this.hasDatabase
      ? undefined
      : allSteps(registry.routes.values()).find(({ transaction }) => transaction);
    if (!step) return registry;
    throw new ConfigError(
      `The step "${step.name}" (${step.definition.site}) has a transaction, so postroom needs tables in its database. ${SET_OUTBOX}`,
    );
  }

  async workerOutbox(): Promise<WorkerSettings["outbox"]> {
    if (!this.hasDatabase) return undefined;
    const [{ workerOutbox }, outbox] = await Promise.all([import("../worker/outbox.js"), this.outbox()]);
    const { inboxRetention: retention = 7 * 86_400_000, onDead } = this.#options;
    const settings = { retention, onDead, lease: this.#lease, log: this.#log };
    return (host) => workerOutbox(outbox, this.#relayDeps(outbox), settings, host);
  }

  /** `ended` never rejects, so that waiting for it does not silence a rejection of `done`. */
  relay(settings: RelaySettings): Relay & { readonly ended: Promise<void> } {
    if (this.outboxUrl === undefined) {
      throw new ConfigError(
        this.hasDatabase
          ? "With a postgres:// url there is nothing to relay: a send in a transaction goes straight onto its queue."
          : "A relay needs outbox (--outbox, POSTROOM_OUTBOX_URL): the postgres:// URL of the database to relay from.",
      );
    }
    const stopping = new AbortController();
    const loading = import("../worker/relay-process.js").then(({ runRelay }) => runRelay);
    const running = Promise.all([loading, this.outbox()]).then(([runRelay, outbox]) => {
      const deps = this.#relayDeps(outbox);
      return deps ? runRelay(deps, settings, stopping) : { relayed: 0, rejected: 0 };
    });
    const ended = running.then(ignore, ignore);
    const stop = (): Promise<void> => (stopping.abort(), ended);
    return { stop, ended, done: ended.then(() => running) };
  }

  /** Where schedules store their progress: in the broker, or for Kafka in the outbox's database. */
  async scheduleStates(): Promise<(space: string) => SharedState | undefined> {
    const transport = await this.transport();
    const outbox = this.outboxUrl === undefined ? undefined : await this.outbox();
    return (space) => transport.state?.(space) ?? outbox?.state(space);
  }

  /** Each `transaction` gets its own sender, which keeps the order of the calls in that transaction. */
  sender(queue: string, transaction?: unknown): Sender {
    if (transaction !== undefined) return this.#senderWithin(transaction, queue);
    const sender = this.#senders.get(queue) ?? new Sender(queue, () => this.transport(), this.#busy);
    this.#senders.set(queue, sender);
    return sender;
  }

  /** Waits for the sends that are under way. */
  async close(): Promise<void> {
    await Promise.all([...this.#busy].map((sender) => sender.idle()));
    this.#isClosed = true;
    await this.#outbox.opening?.then((outbox) => outbox.close(), ignore);
    await this.#broker.opening?.then((broker) => broker.close(), ignore);
  }

  #senderWithin(transaction: unknown, queue: string): Sender {
    if (!this.hasDatabase) {
      throw new ConfigError(
        `A send with transaction is stored in that transaction's database. ${SET_OUTBOX}`,
      );
    }
    // A value that is not an object gets a key of its own, and is rejected by the outbox.
    const key = Object(transaction) as object;
    const senders = this.#inTransactions.get(key) ?? new Map<string, Sender>();
    const target = (): Promise<SendTarget> => this.outbox().then((outbox) => outbox.within(transaction));
    const sender = senders.get(queue) ?? new Sender(queue, target, this.#busy);
    this.#inTransactions.set(key, senders.set(queue, sender));
    return sender;
  }

  /** Undefined if there is nothing to relay. */
  #relayDeps(outbox: Outbox): RelayDeps | undefined {
    const { destination } = outbox;
    const broker = (): Promise<Transport> => this.#use(this.#broker);
    return destination && { outbox, destination, broker, lease: this.#lease, log: this.#log };
  }

  #use<T>(lazy: Lazy<T>): Promise<T> {
    return this.#isClosed ? Promise.reject(closed()) : lazy.get();
  }

  async #openOutbox(): Promise<Outbox> {
    const { Outbox, openOutbox } = await import("../outbox/outbox.js");
    if (this.outboxUrl !== undefined) return openOutbox(this.outboxUrl, this.#url, this.#options);
    const { PostgresTransport } = await import("../transports/postgres/transport.js");
    const broker = await this.#use(this.#broker);
    if (broker instanceof PostgresTransport) return new Outbox(broker.database);
    throw new ConfigError(`This room has no database. ${SET_OUTBOX}`);
  }

  async #openBoth(): Promise<Transport> {
    const [{ OutboxTransport }, broker, outbox] = await Promise.all([
      import("../outbox/outbox-transport.js"),
      this.#use(this.#broker),
      this.outbox(),
    ]);
    return outbox.destination ? new OutboxTransport(broker, outbox, outbox.destination) : broker;
  }
}

export function closed(): Error {
  return new Error("This postroom has been closed. Create another with createPostroom.");
}
