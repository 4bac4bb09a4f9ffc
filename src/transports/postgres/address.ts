import type { PoolConfig } from "pg";
import { parse } from "pg-connection-string";
import { ConfigError } from "../../base/config-error.js";
import { errorMessage } from "../../base/describe-error.js";
import { didYouMean } from "../../base/nearest.js";
import type { PostgresSettings } from "./settings.js";

/** The URL and the `postgres` option, merged. */
export interface Address {
  /** One for each host in the URL, in the order in which to try them. */
  readonly servers: readonly [Server, ...Server[]];
  /** The name of the schema that holds postroom's tables, not quoted. */
  readonly schema: string;
  /** False if postroom must never run DDL. */
  readonly create: boolean;
  /** Every parameter of the URL, including those that are ignored. */
  readonly parameters: URLSearchParams;
}

export interface Server {
  /** Names the server in errors, and holds no secret. */
  readonly label: string;
  readonly config: PoolConfig;
}

const URL_PARTS = /^(postgres(?:ql)?:\/\/(?:[^/?#]*@)?)([^/?#]*)([^?#]*)(?:\?([^#]*))?/s;

/** The parameters that pg's own parser reads. Any other, such as Prisma's `schema`, is another program's. */
const PG_PARAMETERS =
  /^(host|port|user|password|options|application_name|ssl(mode|cert|key|rootcert|negotiation)?|uselibpqcompat)$/;
const SSL_MODES = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full", "no-verify"];

const DEFAULTS: PoolConfig = {
  application_name: "postroom",
  connectionTimeoutMillis: 10_000,
  keepAlive: true,
  keepAliveInitialDelayMillis: 30_000,
  allowExitOnIdle: true,
};

export function readAddress(url: string, settings: PostgresSettings = {}): Address {
  checkSettings(settings);
  const [, start, hosts = "", path = "", query = ""] = URL_PARTS.exec(url) ?? [];
  // An @ after the host means that the password was cut short, and its first part would be shown as a host.
  if (start === undefined || /^[^=]*@/.test(url.slice(start.length)) || path.includes("@"))
    throw invalidUrl();
  const parameters = new URLSearchParams(query);
  const server = (host: string): Server => {
    const config = parseServer(`${start}${host}${path || "/"}?${forPg(parameters)}`, parameters);
    const merged = { ...DEFAULTS, ...settings, ...config };
    if (config.ssl && typeof settings.ssl === "object") {
      merged.ssl = { ...settings.ssl, ...(typeof config.ssl === "object" && config.ssl) };
    }
    const { PGHOST = "localhost", PGPORT = 5432 } = process.env;
    return { label: `${merged.host ?? PGHOST}:${merged.port ?? PGPORT}`, config: merged };
  };
  const [first = "", ...others] = hosts.split(",");
  return {
    servers: [server(first), ...others.map(server)],
    schema: schemaIn(parameters),
    create: choice(parameters, "create", ["true", "false"]) !== "false",
    parameters,
  };
}

function checkSettings(settings: PostgresSettings): void {
  if ("query" in settings) {
    throw new ConfigError("The postgres option takes the options of pg's pool, not a pool or a client.");
  }
  if ("connectionString" in settings) {
    throw new ConfigError("The postgres option takes no connectionString. Give that as the URL.");
  }
}

function forPg(parameters: URLSearchParams): string {
  const kept = new URLSearchParams([...parameters].filter(([name]) => PG_PARAMETERS.test(name)));
  const mode = choice(parameters, "sslmode", SSL_MODES);
  // To pg these three mean verify-full, and it says so in a long warning that is not JSON.
  if (kept.get("uselibpqcompat") !== "true" && /^(prefer|require|verify-ca)$/.test(mode ?? "")) {
    kept.set("sslmode", "verify-full");
  }
  // libpq's name for the system's authorities, which pg would take for a file.
  if (kept.get("sslrootcert") === "system") {
    kept.delete("sslrootcert");
    kept.set("sslmode", "verify-full");
  }
  return kept.toString();
}

function parseServer(url: string, parameters: URLSearchParams): PoolConfig {
  let parsed: Record<string, unknown>;
  try {
    parsed = { ...parse(url) };
  } catch (error) {
    if (error instanceof TypeError || error instanceof URIError) throw invalidUrl();
    throw new ConfigError(`The TLS settings in the PostgreSQL URL cannot be used: ${errorMessage(error)}`);
  }
  const { host, port, user, password, database, options, application_name, sslnegotiation } = parsed;
  if (port && !(Number(port) >= 1 && Number(port) <= 65_535)) throw invalidUrl();
  const seconds = Number(parameters.get("connect_timeout"));
  const config = {
    ...{ host, user, password, options, application_name, sslnegotiation },
    port: port ? Number(port) : undefined,
    database: parameters.get("dbname") ?? database,
    ssl:
      parsed.ssl === "false"
        ? false
        : parsed.ssl === "no-verify"
          ? { rejectUnauthorized: false }
          : parsed.ssl,
    connectionTimeoutMillis: seconds > 0 ? seconds * 1000 : undefined,
  };
  return Object.fromEntries(Object.entries(config).filter(([, value]) => (value ?? "") !== ""));
}

function schemaIn(parameters: URLSearchParams): string {
  for (const name of parameters.keys()) {
    if (name === "postroom_schema" || !name.startsWith("postroom")) continue;
    throw new ConfigError(
      `${name} is not a parameter of a PostgreSQL URL.${didYouMean(name, ["postroom_schema"])}`,
    );
  }
  const schema = parameters.get("postroom_schema") ?? "postroom";
  // PostgreSQL would cut a longer name short, so that two names could mean one schema.
  if (schema === "" || Buffer.byteLength(schema) > 63 || /^pg_|\p{Cc}/u.test(schema)) {
    throw new ConfigError(
      `postroom_schema is ${JSON.stringify(schema)}, but must have 1 to 63 bytes and no control ` +
        "character, and must not begin with pg_.",
    );
  }
  return schema;
}

function choice(parameters: URLSearchParams, name: string, choices: readonly string[]): string | undefined {
  const value = parameters.get(name) ?? undefined;
  if (value === undefined || choices.includes(value)) return value;
  throw new ConfigError(`In the PostgreSQL URL, ${name} is "${value}", but must be ${choices.join(" or ")}.`);
}

/** The URL is not quoted: if it cannot be parsed, there is no telling which part is the password. */
function invalidUrl(): ConfigError {
  return new ConfigError(
    "The PostgreSQL URL is not valid. Write postgres://USER:PASSWORD@HOST:PORT/DATABASE, and percent-encode " +
      "any / ? # or % in the password.",
  );
}
