import { EventEmitter } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import type { Client } from "pg";
import { backOff, BROKER_BACK_OFF } from "../../base/back-off.js";
import { atMost } from "../../base/deadline.js";
import type { Connections } from "./connections.js";
import { quoteName } from "./schema.js";

/** NOTIFY takes a lock that all databases of the server share, so a busy sender leaves this gap between two. */
const GAP_MS = 4;

/** How often an idle reader should poll, with and without a working LISTEN. */
const POLL_MS = { listening: 500, deaf: 50 };

/**
 * Wakes idle readers with LISTEN and NOTIFY, on a channel that has the schema's name. A topic is a queue's name.
 * A notification may be lost, so readers must poll too.
 */
export class Notifications {
  readonly #connections: Connections;
  readonly #channel: string;
  readonly #events = new EventEmitter().setMaxListeners(0);
  readonly #pending = new Set<string>();
  readonly #closing = new AbortController();
  #sending: Promise<void> | undefined;
  #client: Client | undefined;
  #state: "unused" | "connecting" | "listening" | "pooled" = "unused";

  constructor(connections: Connections, channel: string) {
    this.#connections = connections;
    this.#channel = channel;
  }

  get pollMs(): number {
    return this.#state === "listening" ? POLL_MS.listening : POLL_MS.deaf;
  }

  /** Call this after the commit. It wakes the listeners of every process, and never fails. */
  notify(topic: string): void {
    this.#events.emit(`:${topic}`);
    this.#pending.add(topic);
    this.#sending ??= this.#send();
  }

  /** Returns the function that ends the subscription. */
  listen(topic: string, listener: () => void): () => void {
    this.#events.on(`:${topic}`, listener);
    if (this.#state === "unused") void this.#keepListening();
    return () => this.#events.off(`:${topic}`, listener);
  }

  async close(): Promise<void> {
    this.#closing.abort();
    await atMost(500, Promise.all([this.#sending, this.#client?.end()]));
  }

  async #send(): Promise<void> {
    while (this.#pending.size > 0) {
      const topics = [...this.#pending];
      this.#pending.clear();
      const sql = "SELECT pg_notify($1, topic) FROM unnest($2::text[]) AS topic";
      await this.#connections.query(sql, [this.#channel, topics]).catch(() => undefined);
      await sleep(GAP_MS);
    }
    this.#sending = undefined;
  }

  async #keepListening(): Promise<void> {
    const { signal } = this.#closing;
    for (let failures = 1; !signal.aborted; failures++) {
      this.#state = "connecting";
      const client = (this.#client = this.#connections.client());
      const ended = new Promise((resolve) => client.on("error", resolve).on("end", () => resolve(undefined)));
      const state = await this.#subscribe(client).catch(() => "connecting" as const);
      this.#state = state;
      if (state === "listening") {
        failures = 1;
        // Notifications that were sent while the connection was down are lost, so wake every listener.
        for (const event of this.#events.eventNames()) this.#events.emit(event);
        await ended;
        this.#state = "connecting";
      }
      client.end().catch(() => undefined);
      if (state === "pooled") return;
      await sleep(backOff(BROKER_BACK_OFF, failures), undefined, { signal }).catch(() => undefined);
    }
  }

  /**
   * Through a pooler in transaction mode LISTEN succeeds, hears nothing, and stays behind on a connection that
   * others then use. A pooler gives itself away by announcing a process id that is not the server's.
   */
  async #subscribe(client: Client): Promise<"listening" | "pooled"> {
    await client.connect();
    const { rows } = await client.query<{ pid: string }>("SELECT pg_backend_pid() AS pid");
    if (Number(rows[0]?.pid) !== Reflect.get(client, "processID")) return "pooled";
    client.on("notification", ({ payload }) => this.#events.emit(`:${payload ?? ""}`));
    await client.query(`LISTEN ${quoteName(this.#channel)}`);
    return "listening";
  }
}
