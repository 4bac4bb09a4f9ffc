import { setTimeout as sleep } from "node:timers/promises";
import { Cluster } from "ioredis";
import { errorMessage } from "../../base/describe-error.js";
import type { Address, QueueKeys } from "./address.js";
import { bytesReceived, type Client, createClient, rememberNodes } from "./client.js";
import { explainError, remedyFor } from "./explain-error.js";
import { type Argument, type Script, sizeOf } from "./lua/script.js";

const TIMEOUT_MS = 5000;
const TICKS = 10;
/** A large request gets more time: a millisecond for each of these. */
export const BYTES_PER_MS = 5000;
/** The time-out restarts whenever this much has arrived, so that a large reply gets through a slow link. */
const PROGRESS_BYTES = 65_536;

/**
 * One connection to Redis, opened on first use and reopened after a failure. A command is sent at most once,
 * and is answered or rejected within seconds.
 */
export class Connection {
  readonly #address: Address;
  readonly #connectWaitMs: number;
  readonly #name: string | undefined;
  readonly #timeout: number;
  #current: { readonly client: Client; readonly ready: Promise<Client> } | undefined;
  /** The extra time of the commands in flight. Redis answers in order, so a later one waits for them. */
  #extraMs = 0;
  #closed = false;

  /** `connectWaitMs` is how many milliseconds a command waits for a Redis that refuses connections. */
  constructor(address: Address, { connectWaitMs = 0, name }: { connectWaitMs?: number; name?: string } = {}) {
    this.#address = address;
    this.#connectWaitMs = connectWaitMs;
    this.#name = name ?? address.options.connectionName;
    this.#timeout = address.options.commandTimeout ?? TIMEOUT_MS;
  }

  async run<T>(work: (client: Client) => Promise<T>, extraMs = 0): Promise<T> {
    let client: Client | undefined;
    this.#extraMs += extraMs;
    try {
      client = await this.#connected();
      return await answered(client, work(client), this.#timeout + this.#extraMs);
    } catch (error) {
      if (client && !leavesConnectionUsable(error)) this.#drop(client);
      throw explainError(error, this.#address);
    } finally {
      this.#extraMs -= extraMs;
    }
  }

  /** Runs a script about a queue. Strings in the reply are Buffers. */
  script(script: Script, keys: QueueKeys, args: readonly Argument[] = [], extraMs = 0): Promise<unknown> {
    return this.evaluate(script, [keys.base, keys.deadBase], args, extraMs);
  }

  /** The script gets this process's time as its first argument, before `args`. */
  evaluate(
    script: Script,
    keys: readonly string[],
    args: readonly Argument[] = [],
    extraMs = 0,
  ): Promise<unknown> {
    return this.run(
      async (client) => {
        const rest = [keys.length, ...keys, Date.now(), ...args];
        try {
          return await client.callBuffer("evalsha", [script.sha, ...rest]);
        } catch (error) {
          if (!errorMessage(error).startsWith("NOSCRIPT")) throw error;
          return client.callBuffer("eval", [script.source, ...rest]);
        }
      },
      extraMs + Math.floor(sizeOf(args) / BYTES_PER_MS),
    );
  }

  close(): void {
    this.#closed = true;
    if (this.#current) this.#drop(this.#current.client);
  }

  async #connected(): Promise<Client> {
    const end = performance.now() + this.#connectWaitMs;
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
        await answered(client, handshake(client), this.#address.options.connectTimeout ?? this.#timeout);
        if (reason !== undefined && remedyFor(reason)) throw new Error("The handshake was refused.");
        rememberNodes(this.#address, client);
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

/** Redis refuses PING while it loads its data. Any other refusal shows again, if it matters. */
async function handshake(client: Client): Promise<void> {
  await client.connect();
  if (client instanceof Cluster) return;
  await client.ping().catch((error: unknown) => {
    if (!leavesConnectionUsable(error) || /^(LOADING|NOAUTH)/.test(errorMessage(error))) throw error;
  });
}

/** True if Redis answered with an error that does not indicate a failover. */
function leavesConnectionUsable(error: unknown): boolean {
  return error instanceof Error && error.name === "ReplyError" && !/READONLY|^MOVED/.test(error.message);
}

/** Counts timer ticks instead of elapsed time, so that a blocked event loop does not cause a time-out. */
function answered<T>(client: Client, work: Promise<T>, ms: number): Promise<T> {
  return new Promise((resolve, reject) => {
    let ticks = 0;
    let mark = bytesReceived(client);
    const timer = setInterval(() => {
      const received = bytesReceived(client);
      if (received - mark >= PROGRESS_BYTES) [mark, ticks] = [received, 0];
      if (++ticks < TICKS) return;
      clearInterval(timer);
      reject(new Error(`No answer within ${Math.round(ms)} ms.`));
    }, ms / TICKS);
    work.finally(() => clearInterval(timer)).then(resolve, reject);
  });
}
