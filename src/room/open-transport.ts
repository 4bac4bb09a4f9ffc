import { ConfigError } from "../base/config-error.js";
import { errorMessage } from "../base/describe-error.js";
import { hidePasswords } from "../base/secrets.js";
import type { Transport, TransportOptions } from "../transports/contract.js";
import type { PostroomOptions } from "./options.js";

type Opener = (
  url: string,
  options: TransportOptions & Pick<PostroomOptions, "redis" | "kafka" | "postgres">,
) => Transport | Promise<Transport>;

async function sqlite(): Promise<Opener> {
  try {
    return (await import("../transports/sqlite/transport.js")).openSqlite;
  } catch (cause) {
    throw new ConfigError(
      `SQLite's native module cannot be loaded: ${errorMessage(cause).split("\n")[0] ?? ""}\n` +
        "In a bundle, mark @photostructure/sqlite as external, and install it beside the bundle.",
      { cause },
    );
  }
}

const bullmq = async (): Promise<Opener> => (await import("../transports/bullmq/transport.js")).openBullmq;
const kafka = async (): Promise<Opener> => (await import("../transports/kafka/transport.js")).openKafka;
const postgres = async (): Promise<Opener> =>
  (await import("../transports/postgres/transport.js")).openPostgres;

const LOADERS = new Map([
  ["sqlite:", sqlite],
  ["redis://", bullmq],
  ["rediss://", bullmq],
  ["kafka://", kafka],
  ["kafkas://", kafka],
  ["postgres://", postgres],
  ["postgresql://", postgres],
]);

/** Refuses an unknown scheme at once, and loads the client library only when the result is called. */
export function transportFor(url: string): (options: Parameters<Opener>[1]) => Promise<Transport> {
  for (const [scheme, load] of LOADERS) {
    if (url.startsWith(scheme)) return async (options) => (await load())(url, options);
  }
  // Without a scheme the password cannot be located, so hide everything before the "@".
  const shown = hidePasswords(url).replace(/^(?!\w+:\/\/).*@/s, "***@");
  throw new ConfigError(
    `The URL "${shown}" names no transport. Begin it with ${[...LOADERS.keys()].join(", ")}.`,
  );
}
