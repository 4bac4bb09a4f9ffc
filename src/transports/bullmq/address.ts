import { isIP } from "node:net";
import type { ClusterOptions, ClusterNode, RedisOptions } from "ioredis";
import { ConfigError } from "../../base/config-error.js";

/**
 * Options for ioredis, such as `tls`, `password` or `sentinels` with `name`. Settings in the URL take
 * precedence. postroom reconnects and retries by itself, so ioredis's options for that have no effect.
 */
export type RedisSettings = Omit<RedisOptions, "keyPrefix"> & {
  /** BullMQ's key prefix. Default: `bull`, or on a Cluster `{bull}` unless the queue's name has a `{tag}`. */
  readonly prefix?: string | undefined;
  /**
   * Connects to a Redis Cluster through the URL's host, and through `nodes` if that is unreachable. The other
   * fields go to ioredis's Cluster. Default: false.
   */
  readonly cluster?: boolean | (ClusterOptions & { readonly nodes?: readonly ClusterNode[] }) | undefined;
};

/** The URL and the `redis` option, merged. */
export interface Address {
  /** Names the server in errors, and holds no secret. */
  readonly label: string;
  readonly options: RedisOptions;
  readonly cluster: (ClusterOptions & { readonly nodes?: readonly ClusterNode[] }) | undefined;
  readonly prefix: string | undefined;
}

/** Where a queue lives in Redis. */
export interface QueueKeys {
  readonly name: string;
  readonly prefix: string;
  /** What every key of the queue starts with. */
  readonly base: string;
  /** The same for its dead letters. Both are in one Cluster slot, so one script can change both. */
  readonly deadBase: string;
}

const PARAMETERS = ["prefix", "cluster", "family"];
const DEAD = "-dead";
const HASH_TAG = /^[^{]*\{[^}]+\}/;

export function readAddress(text: string, settings: RedisSettings = {}): Address {
  checkSettings(settings);
  const { prefix, cluster, ...given } = settings;
  const url = parseUrl(text);
  const options: RedisOptions = { host: "localhost", port: 6379, ...given, ...optionsIn(url) };
  // A string names one of ioredis's TLS profiles.
  if (typeof options.tls !== "string" && (options.tls || url.protocol === "rediss:")) {
    options.tls = { ...serverName(options), ...options.tls };
  }
  const clustered = choice(url, "cluster", ["true", "false"]) ?? String(Boolean(cluster));
  if (clustered === "true" && options.db) {
    throw new ConfigError(`A Redis Cluster has only database 0. Remove /${options.db} from the URL.`);
  }
  return {
    label: options.sentinels
      ? `Sentinel master "${options.name ?? ""}"`
      : (options.path ?? `${options.host ?? ""}:${options.port ?? ""}`),
    options,
    cluster: clustered === "true" ? (typeof cluster === "object" ? cluster : {}) : undefined,
    prefix: url.searchParams.get("prefix") ?? prefix,
  };
}

export function queueKeys(address: Address, name: string): QueueKeys {
  if (name === "" || name.includes(":")) {
    throw new ConfigError(
      `BullMQ allows no queue named "${name}": a name is not empty and has no colon. ` +
        "If the part before the colon is a key prefix, put it in the URL as ?prefix=.",
    );
  }
  // A worker would read the dead letters as messages, and with onUnknown: "ignore" delete them.
  if (name.endsWith(DEAD)) {
    throw new ConfigError(
      `On BullMQ, "${name}" holds the dead letters of queue "${name.slice(0, -DEAD.length)}". ` +
        `To see them, give that name to \`postroom dlq\`. No other queue's name may end in ${DEAD}.`,
    );
  }
  const prefix = address.prefix ?? defaultPrefix(address, name);
  if (address.cluster && !HASH_TAG.test(`${prefix}:${name}`)) {
    throw new ConfigError(
      `On a Redis Cluster the prefix "${prefix}" or the queue "${name}" needs a hash tag, as in {${prefix}}.`,
    );
  }
  return { name, prefix, base: `${prefix}:${name}:`, deadBase: `${prefix}:${name}${DEAD}:` };
}

export function defaultPrefix({ cluster }: Address, queue = ""): string {
  return cluster && !HASH_TAG.test(queue) ? "{bull}" : "bull";
}

/** On a Cluster the default depends on the queue's name. */
export function possiblePrefixes({ prefix, cluster }: Address): string[] {
  if (prefix !== undefined) return [prefix];
  return cluster ? ["{bull}", "bull"] : ["bull"];
}

/** The queue that has `key` as its own or its dead letters' `PREFIX:NAME:meta`, if `address` reaches that queue. */
export function queueOfMetaKey(address: Address, prefix: string, key: string): string | undefined {
  const stored = key.slice(prefix.length + 1, -":meta".length);
  const name = stored.endsWith(DEAD) ? stored.slice(0, -DEAD.length) : stored;
  try {
    return queueKeys(address, name).prefix === prefix ? name : undefined;
  } catch {
    // No queue can have this name. The key belongs to a longer prefix, or to another program.
    return undefined;
  }
}

function checkSettings(settings: RedisSettings): void {
  if ("sendCommand" in settings) {
    throw new ConfigError("The redis option takes ioredis options, not a client. Pass client.options.");
  }
  if ("keyPrefix" in settings && settings.keyPrefix) {
    throw new ConfigError("BullMQ cannot work with redis.keyPrefix. Use redis.prefix.");
  }
  if (settings.sentinels?.length === 0) {
    throw new ConfigError("redis.sentinels is empty. Name at least one Sentinel, or leave it out.");
  }
  if (settings.sentinels && !settings.name) {
    throw new ConfigError("redis.sentinels needs redis.name, the name of the master that they watch.");
  }
}

/** No error quotes the URL: in one that is mistyped, the password could be anywhere. */
function parseUrl(text: string): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || url.hash || !/^(\/\d*)?$/.test(url.pathname) || url.search.includes("@")) throw unreadable();
  for (const [name, value] of url.searchParams) {
    if (!PARAMETERS.includes(name)) {
      throw new ConfigError(
        `The Redis URL has the unknown parameter "${name}". It takes ${PARAMETERS.join(", ")}; ` +
          "other settings go in the redis option.",
      );
    }
    if (value === "") throw new ConfigError(`The parameter "${name}" of the Redis URL needs a value.`);
  }
  return url;
}

function unreadable(): ConfigError {
  return new ConfigError(
    "The Redis URL cannot be read. Write redis://HOST:PORT/DATABASE, with the database as a number, " +
      "and percent-encode any of @ / ? # % in the password.",
  );
}

function optionsIn(url: URL): RedisOptions {
  const family = choice(url, "family", ["0", "4", "6"]);
  try {
    return {
      ...(url.hostname && { host: url.hostname.replace(/^\[|\]$/g, "") }),
      ...(url.port && { port: Number(url.port) }),
      ...(url.username && { username: decodeURIComponent(url.username) }),
      ...(url.password && { password: decodeURIComponent(url.password) }),
      ...(url.pathname.length > 1 && { db: Number(url.pathname.slice(1)) }),
      ...(family && { family: Number(family) }),
    };
  } catch {
    throw unreadable();
  }
}

function choice(url: URL, name: string, valid: readonly string[]): string | undefined {
  const value = url.searchParams.get(name) ?? undefined;
  if (value === undefined || valid.includes(value)) return value;
  throw new ConfigError(`The parameter "${name}" of the Redis URL must be one of ${valid.join(", ")}.`);
}

/** Node names no server in the handshake unless told to, and hosted Redis often routes by that name. */
function serverName({ host, sentinels }: RedisOptions): { servername?: string } {
  return host && !isIP(host) && !sentinels ? { servername: host } : {};
}
