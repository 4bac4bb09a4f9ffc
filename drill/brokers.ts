import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { DatabaseSync } from "@photostructure/sqlite";
import { freePorts, startKafka } from "../test/brokers/kafka.js";
import { startPostgres } from "../test/brokers/postgres.js";
import { startRedis } from "../test/brokers/redis.js";
import { startProxy } from "../test/conformance/proxy.js";

export const TRANSPORTS = ["sqlite", "postgres", "bullmq", "kafka"] as const;
export type Transport = (typeof TRANSPORTS)[number];

/** A broker that the drill starts on loopback. */
export interface Broker {
  /** One for each client, so that each can be cut off alone. */
  readonly urls: readonly string[];
  /** Undefined where there is no server. */
  readonly restart: ((signal: "SIGTERM" | "SIGKILL") => Promise<void>) | undefined;
  /** "cut" resets the clients' connections, and "silence" drops their bytes. */
  disconnect(how: "cut" | "silence", clients: readonly number[], ms: number): Promise<void>;
  close(): Promise<void>;
}

export function startBroker(transport: Transport, dir: string, clients: number): Promise<Broker> {
  return { sqlite, postgres, bullmq, kafka }[transport](clients, dir);
}

/** There is no connection to cut, so another program holds the write lock instead. */
async function sqlite(clients: number, dir: string): Promise<Broker> {
  const path = join(dir, "queue.db");
  return {
    urls: Array(clients).fill(`sqlite:${path}`),
    restart: undefined,
    async disconnect(_how, _clients, ms) {
      const tool = new DatabaseSync(path, { timeout: 60_000 });
      tool.exec("BEGIN IMMEDIATE");
      await sleep(ms);
      tool.exec("ROLLBACK");
      tool.close();
    },
    close: async () => {},
  };
}

async function postgres(clients: number): Promise<Broker> {
  const server = await startPostgres({ durable: true });
  const { ports, disconnect, close } = await proxiesTo(Array(clients).fill(server.port));
  return {
    urls: ports.map((port) => Object.assign(new URL(server.url), { port }).href),
    // On SIGTERM, PostgreSQL would wait for its clients to leave. A service manager sends it SIGINT.
    restart: (signal) => server.restart(signal === "SIGTERM" ? "SIGINT" : signal),
    disconnect,
    close: () => close().then(server.close),
  };
}

async function bullmq(clients: number): Promise<Broker> {
  const redis = await startRedis({ durable: true });
  const { ports, disconnect, close } = await proxiesTo(Array(clients).fill(redis.port));
  return {
    urls: ports.map((port) => `redis://127.0.0.1:${port}`),
    restart: redis.restart,
    disconnect,
    close: () => close().then(redis.close),
  };
}

/** A client connects to whatever its listener advertises, so each proxy needs a listener of its own. */
async function kafka(clients: number): Promise<Broker> {
  const [internal, ...behind] = await freePorts(clients + 1);
  const { ports, disconnect, close } = await proxiesTo(behind);
  const name = (at: number) => (at === 0 ? "INTERNAL" : `CLIENT${at}`);
  const broker = await startKafka({
    listeners: Object.fromEntries(
      [internal, ...behind].map((port, at) => [name(at), { port, protocol: "PLAINTEXT" }]),
    ),
    properties: {
      "inter.broker.listener.name": name(0),
      "advertised.listeners": [internal, ...ports]
        .map((port, at) => `${name(at)}://127.0.0.1:${port}`)
        .join(),
      "num.partitions": 6,
    },
  });
  return {
    urls: ports.map((port) => `kafka://127.0.0.1:${port}?group=drill`),
    restart: broker.restart,
    disconnect,
    close: () => close().then(broker.remove),
  };
}

async function proxiesTo(targets: readonly number[]) {
  const proxies = await Promise.all(targets.map((port) => startProxy(port)));
  return {
    ports: proxies.map(({ port }) => port),
    async disconnect(how: "cut" | "silence", clients: readonly number[], ms: number) {
      for (const client of clients) proxies[client][how]();
      await sleep(ms);
      for (const client of clients) proxies[client].restore();
    },
    close: () => Promise.all(proxies.map((proxy) => proxy.close())),
  };
}
