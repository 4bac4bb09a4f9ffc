import type { SASLOptions } from "kafkajs";
import { ConfigError } from "../../base/config-error.js";
import { didYouMean } from "../../base/nearest.js";
import { type Compression, COMPRESSIONS } from "./client/compression.js";

export interface Address {
  readonly host: string;
  readonly port: number;
}

export function nameOf({ host, port }: Address): string {
  return `${host}:${port}`;
}

export interface KafkaUrl {
  readonly seeds: readonly Address[];
  readonly tls: boolean;
  readonly sasl: SASLOptions | undefined;
  readonly group: string | undefined;
  readonly from: "earliest" | "latest";
  readonly create: boolean;
  readonly compression: Compression;
}

/** What Kafka allows in the name of a topic. */
export const LEGAL_NAME = /^[\w.-]+$/;

const EXAMPLE = "kafka://host:9092,host2:9092?group=billing";
const OPTIONS = ["group", "from", "create", "mechanism", "compression"];
// WHATWG URL takes no list of hosts.
const SHAPE = /^kafka(?<tls>s?):\/\/(?:(?<login>[^?]*)@)?(?<hosts>[^/?@]*)\/?(?:\?(?<query>[^@]*))?$/i;
const ADDRESS = /^(?:\[(?<ipv6>[\da-f:.]+)\]|(?<name>[\w.-]+))(?::(?<port>\d+))?$/i;

/** Errors quote little of the URL: in a malformed one, any part may be the password. */
export function parseKafkaUrl(url: string): KafkaUrl {
  const parts = SHAPE.exec(url)?.groups;
  if (!parts) {
    throw new ConfigError(
      `The Kafka URL is malformed. Write it as ${EXAMPLE}, with a password percent-encoded and the topic as the queue.`,
    );
  }
  const query = new URLSearchParams(parts.query);
  for (const name of query.keys()) {
    if (OPTIONS.includes(name)) continue;
    throw new ConfigError(
      `The Kafka URL has no option "${name}"; it takes ${OPTIONS.join(", ")}.${didYouMean(name, OPTIONS)}`,
    );
  }
  return {
    seeds: (parts.hosts ?? "").split(",").map(parseAddress),
    tls: Boolean(parts.tls),
    sasl: parseLogin(parts.login, query),
    group: parseGroup(query.get("group")),
    from: choice(query, "from", ["earliest", "latest"]),
    create: choice(query, "create", ["true", "false"]) === "true",
    compression: choice(query, "compression", COMPRESSIONS),
  };
}

function parseAddress(text: string, index: number): Address {
  const parts = ADDRESS.exec(text)?.groups;
  const host = parts?.ipv6 ?? parts?.name;
  const port = Number(parts?.port ?? 9092);
  if (host !== undefined && port > 0 && port < 65_536) return { host, port };
  throw new ConfigError(`Broker ${index + 1} of the Kafka URL is not HOST:PORT. Write it as ${EXAMPLE}.`);
}

function parseLogin(login: string | undefined, query: URLSearchParams): SASLOptions | undefined {
  const mechanism = choice(query, "mechanism", ["plain", "scram-sha-256", "scram-sha-512"]);
  if (login === undefined && !query.has("mechanism")) return undefined;
  const [username, ...password] = (login ?? "").split(":");
  if (!username || password.length === 0) {
    throw new ConfigError("SASL needs a user and a password: write kafkas://USER:PASSWORD@host:9092.");
  }
  try {
    const [user, secret] = [decodeURIComponent(username), decodeURIComponent(password.join(":"))];
    return { mechanism, username: user, password: secret };
  } catch {
    throw new ConfigError('The user or password of the Kafka URL has a bare "%". Write it as "%25".');
  }
}

function parseGroup(group: string | null): string | undefined {
  if (group === null || LEGAL_NAME.test(group)) return group ?? undefined;
  throw new ConfigError(
    `The group "${group}" is part of topic names, so it must consist of letters, digits, ".", "_" and "-".`,
  );
}

/** The first choice is the default. */
function choice<const T extends string>(
  query: URLSearchParams,
  name: string,
  choices: readonly [T, ...T[]],
): T {
  const given = query.get(name);
  const found = given === null ? choices[0] : choices.find((value) => value === given.toLowerCase());
  if (found !== undefined) return found;
  throw new ConfigError(`"${name}" in the Kafka URL is "${given ?? ""}". Use ${choices.join(" or ")}.`);
}
