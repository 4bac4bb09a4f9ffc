import { hash } from "node:crypto";
import { ConfigError } from "../base/config-error.js";
import { errorMessage } from "../base/describe-error.js";
import { queueKeys, readAddress, type RedisSettings } from "../transports/bullmq/address.js";
import { LEGAL_NAME, parseKafkaUrl } from "../transports/kafka/url.js";
import { databasePath } from "../transports/sqlite/location.js";

/** A name is part of index entries, and of a notification. */
const MAX_NAME_BYTES = 500;

/** What the outbox must know of a broker. It all comes from the URL, since the broker may be down. */
export interface Destination {
  /** Stored in each row, so what it is for a given URL must never change. It holds no credentials. */
  readonly name: string;
  /** The Kafka group, or empty. */
  readonly group: string;
  /** False if the outbox must apply `delay` and `unique` in the broker's place. */
  readonly hasTimers: boolean;
  /** Why the broker can never have a queue of this name, if so. */
  refusal(queue: string): string | undefined;
}

/** `givenName` is the `destination` parameter of the outbox URL. */
export function destinationOf(
  url: string,
  redis: RedisSettings | undefined,
  givenName: string | null,
): Destination {
  const broker = url.startsWith("sqlite:")
    ? sqlite(url)
    : url.startsWith("kafka")
      ? kafka(url)
      : bullmq(url, redis);
  if (givenName === null) return { ...broker, name: shortened(broker.name) };
  if (givenName.trim() === "" || Buffer.byteLength(givenName) > MAX_NAME_BYTES || /\p{Cc}/u.test(givenName)) {
    throw new ConfigError(
      `destination in the outbox URL must have 1 to ${MAX_NAME_BYTES} bytes, and no control character.`,
    );
  }
  return { ...broker, name: givenName };
}

function sqlite(url: string): Destination {
  return { name: `sqlite:${databasePath(url)}`, group: "", hasTimers: true, refusal: () => undefined };
}

function bullmq(url: string, settings: RedisSettings | undefined): Destination {
  const address = readAddress(url, settings);
  const { host = "", port = 0, path, db = 0, sentinels, name = "" } = address.options;
  const server = sentinels ? `sentinel/${name}` : (path ?? `${host.toLowerCase()}:${port}`);
  const prefix = (address.prefix ?? "bull") === "bull" ? "" : `?prefix=${address.prefix ?? ""}`;
  return {
    name: `redis://${server}/${db}${prefix}`,
    group: "",
    hasTimers: true,
    refusal(queue) {
      try {
        queueKeys(address, queue);
        return undefined;
      } catch (error) {
        return errorMessage(error);
      }
    },
  };
}

/** The group is no part of the name: a topic is the same for every group. */
function kafka(url: string): Destination {
  const { seeds, group = "" } = parseKafkaUrl(url);
  const servers = new Set(seeds.map(({ host, port }) => `${host.toLowerCase()}:${port}`));
  return {
    name: `kafka://${[...servers].sort().join()}`,
    group,
    hasTimers: false,
    refusal: (queue) =>
      LEGAL_NAME.test(queue) && queue.length <= 249 && !/^\.\.?$/.test(queue)
        ? undefined
        : `A Kafka topic has up to 249 letters, digits, ".", "_" and "-", so ${JSON.stringify(queue)} cannot be one.`,
  };
}

function shortened(name: string): string {
  if (Buffer.byteLength(name) <= MAX_NAME_BYTES) return name;
  return `${Array.from(name).slice(0, 100).join("")}#${hash("sha256", name).slice(0, 16)}`;
}
