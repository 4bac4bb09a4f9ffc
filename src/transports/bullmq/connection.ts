import { setTimeout as sleep } from "node:timers/promises";
import { Cluster, Redis, type RedisOptions } from "ioredis";
import { errorMessage } from "../../base/describe-error.js";
import type { Address, QueueKeys } from "./address.js";
import { explainError, remedyFor } from "./explain-error.js";
import type { Script } from "./lua/script.js";

export type Client = Redis | Cluster;
export type Argument = string | number | Buffer;

const TIMEOUT_MS = 5000;
/** A large request gets more time: a millisecond for each of these. */
const BYTES_PER_MS = 5000;

/** Left to itself, ioredis holds commands while Redis is away and sends some twice, long after. */
const NO_RETRIES = {
  lazyConnect: true,
  autoResendUnfulfilledCommands: false,
  enableAutoPipelining: false,
  reconnectOnError: null,
  commandTimeout: undefined,
  stringNumbers: false,
  disconnectTimeout: 50,
} satisfies RedisOptions;

/**
 * One connection to Redis, made on first use and made anew after a failure. A command is sent at most
 * once, and is answered or rejected within seconds.
 */
export class Connection {
  readonly #address: Address;
  readonly #patience: number;
  readonly #name: string | undefined;
  readonly #timeout: number;
  #current: { readonly client: Client; readonly ready: Promise<Client> } | undefined;
  #closed = false;

  /** `patience` is how many milliseconds a command waits for a Redis that refuses connections. */
  constructor(address: Address, { patience = 0, name }: { patience?: number; name?: string } = {}) {
    this.#address = address;
    this.#patience = patience;
    this.#name = name ?? address.options.connectionName;
    this.#timeout = address.options.commandTimeout ?? TIMEOUT_MS;
  }

  async run<T>(work: (client: Client) => Promise<T>, extraMs = 0): Promise<T> {
    let client: Client | undefined;
    try {
      client = await this.#connected();
      return await answered(work(client), this.#timeout + extraMs);
    } catch (error) {
      if (client && !leavesConnectionSound(error)) this.#drop(client);
      throw explainError(error, this.#address);
    }
  }

  /** Strings in the reply are Buffers. */
  script(script: Script, keys: QueueKeys, args: readonly Argument[] = []): Promise<unknown> {
    let size = 0;
    for (const arg of args) size += typeof arg === "number" ? 0 : arg.length;
    return this.run(async (client) => {
      const rest = [2, keys.base, keys.deadBase, Date.now(), ...args];
      try {
        return await client.callBuffer("evalsha", [script.sha, ...rest]);
      } catch (error) {
        if (!errorMessage(error).startsWith("NOSCRIPT")) throw error;
        return client.callBuffer("eval", [script.source, ...rest]);
      }
    }, size / BYTES_PER_MS);
  }

  close(): void {
    this.#closed = true;
    if (this.#current) this.#drop(this.#current.client);
  }

  async #connected(): Promise<Client> {
    const end = performance.now() + this.#patience;
    for (;;) {
      if (this.#closed) throw new Error("The connection was closed.");
      try {
        return await (this.#current ??= this.#connect()).ready;
      } catch (error) {
        if (remedyFor(error) || performance.now() >= end) throw error;
        await sleep(200);
      }
    }
  }

  #connect(): { client: Client; ready: Promise<Client> } {
    const client = createClient(this.#address, this.#name);
    // The reason for a failure comes as an event. So does a refused database, after which ioredis
    // would go on in database 0.
    let reason: unknown;
    const note = (error: unknown): void => {
      if (reason === undefined || remedyFor(error)) reason = error;
    };
    client.on("error", note);
    client.on("node error", note);
    client.on("end", () => this.#drop(client));
    const open = async (): Promise<Client> => {
      try {
        await answered(client.connect(), this.#address.options.connectTimeout ?? this.#timeout);
        if (reason !== undefined && remedyFor(reason)) throw new Error("The handshake was refused.");
        return client;
      } catch (error) {
        this.#drop(client);
        throw reason ?? error;
      }
    };
    return { client, ready: open() };
  }

  #drop(client: Client): void {
    if (this.#current?.client !== client) return;
    this.#current = undefined;
    client.disconnect();
  }
}

function createClient({ options, cluster }: Address, connectionName: string | undefined): Client {
  if (cluster) {
    const { nodes = [], ...clusterOptions } = cluster;
    const { host, port, ...nodeOptions } = options;
    return new Cluster([{ host, port }, ...nodes], {
      slotsRefreshTimeout: 3000,
      ...clusterOptions,
      redisOptions: { ...nodeOptions, ...cluster.redisOptions, ...NO_RETRIES, connectionName },
      lazyConnect: true,
      enableOfflineQueue: false,
      clusterRetryStrategy: null,
      retryDelayOnFailover: 0,
      scaleReads: "master",
    });
  }
  return new Redis({
    enableTLSForSentinelMode: Boolean(options.tls),
    failoverDetector: Boolean(options.sentinels),
    ...options,
    ...NO_RETRIES,
    connectionName,
    replyMapping: "legacy",
    enableOfflineQueue: false,
    retryStrategy: null,
    sentinelRetryStrategy: () => null,
  });
}

/** Redis answered, and not to say that another server has taken its place. */
function leavesConnectionSound(error: unknown): boolean {
  return error instanceof Error && error.name === "ReplyError" && !/READONLY|^MOVED/.test(error.message);
}

/** After a blocked event loop timers run before sockets are read, so an answer gets one more turn. */
function answered<T>(work: Promise<T>, ms: number): Promise<T> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void => reject(new Error(`No answer within ${Math.round(ms)} ms.`));
    const timer = setTimeout(() => setImmediate(giveUp), ms);
    work.finally(() => clearTimeout(timer)).then(resolve, reject);
  });
}
