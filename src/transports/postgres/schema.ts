import { ConfigError } from "../../base/config-error.js";
import { checkFormat } from "../../base/format-version.js";
import { type Address, readAddress } from "./address.js";
import { Connections, type Session } from "./connections.js";
import type { PostgresSettings } from "./settings.js";
import { LETTERS } from "./sql/letters.js";
import { INBOX, OUTBOX } from "./sql/outbox.js";
import { literal, LOCKS, type SchemaPart } from "./sql/part.js";
import { QUEUES } from "./sql/queues.js";
import { STATE } from "./sql/state.js";

/** Everything that postroom keeps in its schema, in the order in which it is made. */
const PARTS: readonly SchemaPart[] = [LETTERS, QUEUES, STATE, OUTBOX, INBOX];

const OLDEST_SERVER = 13;

type Formats = Map<string, { readonly version: number; readonly identity: string }>;

export function quoteName(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

/** Makes or updates the tables if the URL allows it, and returns their identity. */
export async function ensureSchema(connections: Connections, address: Address): Promise<string> {
  let formats = await readFormats(connections, address);
  const outdated = PARTS.filter((part) => versionOf(part, formats) < part.steps.length);
  if (outdated.length > 0) {
    if (!address.create) {
      throw new ConfigError(
        `PostgreSQL at ${connections.label}: the schema ${quoteName(address.schema)} lacks postroom's current ` +
          `tables (${outdated.map(({ name }) => name).join(", ")}), and the URL says create=false. ` +
          "Run `postroom migrate` as a role that may create them, or apply the SQL of `postroom migrate --print`.",
      );
    }
    await update(connections, address);
    formats = await readFormats(connections, address);
  }
  return formats.get(QUEUES.name)?.identity ?? "";
}

/** What `postroom migrate` does, whatever `create` says. `migrated` names the parts that it changed. */
export async function migrate(
  url: string,
  settings?: PostgresSettings,
): Promise<{ schema: string; migrated: string[] }> {
  const address = readAddress(url, settings);
  const connections = new Connections(address);
  try {
    return { schema: address.schema, migrated: await update(connections, address) };
  } finally {
    await connections.close();
  }
}

/** The same as one script, which can be run on any version any number of times. It needs no connection. */
export function migrationScript(url: string): string {
  const { schema: name, servers } = readAddress(url);
  const schema = quoteName(name);
  const role = quoteName(servers[0].config.user ?? "ROLE");
  const steps = PARTS.flatMap((part) =>
    part.steps.map((_, index) => {
      const stored = `(SELECT version FROM ${schema}.formats WHERE part = '${part.name}')`;
      return `IF coalesce(${stored}, 0) = ${index} THEN\n${stepSql(schema, part, index)}\nEND IF;`;
    }),
  );
  const body = [
    `PERFORM pg_advisory_xact_lock(${LOCKS.migration}, hashtext(${literal(name)}));`,
    `IF to_regnamespace(${literal(schema)}) IS NULL THEN CREATE SCHEMA ${schema}; END IF;`,
    `IF to_regclass(${literal(`${schema}.formats`)}) IS NULL THEN\n${formatsTable(schema)}\nEND IF;`,
    ...steps,
  ].join("\n\n");
  let tag = "$migration$";
  while (body.includes(tag)) tag = `$_${tag.slice(1)}`;
  return [
    "-- Makes or updates postroom's tables. It changes nothing if they are up to date.",
    `DO ${tag} BEGIN\n\n${body}\n\nEND ${tag};`,
    "",
    "-- A role that does not own the schema needs these grants. Put in its name, and remove the dashes.",
    ...grants(schema, role).map((grant) => `-- ${grant}`),
    "",
  ].join("\n");
}

function grants(schema: string, role: string): string[] {
  return [
    `GRANT USAGE ON SCHEMA ${schema} TO ${role};`,
    `GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA ${schema} TO ${role};`,
    `GRANT USAGE, UPDATE ON ALL SEQUENCES IN SCHEMA ${schema} TO ${role};`,
    `GRANT EXECUTE ON ALL ROUTINES IN SCHEMA ${schema} TO ${role};`,
  ];
}

/** Runs no DDL that is not needed: even IF NOT EXISTS asks for privileges and waits for locks. */
function update(connections: Connections, address: Address): Promise<string[]> {
  const schema = quoteName(address.schema);
  return connections.transaction(async (session) => {
    await session.query(`SELECT pg_advisory_xact_lock(${LOCKS.migration}, hashtext($1))`, [address.schema]);
    const formats = await readFormats(session, address);
    const outdated = PARTS.filter((part) => versionOf(part, formats) < part.steps.length);
    const script = outdated.flatMap((part) =>
      part.steps.map((_, index) => stepSql(schema, part, index)).slice(versionOf(part, formats)),
    );
    if (formats.size === 0) {
      const found = await session.query("SELECT FROM pg_namespace WHERE nspname = $1", [address.schema]);
      script.unshift(found.length > 0 ? "" : `CREATE SCHEMA ${schema};`, formatsTable(schema));
    }
    if (script.length > 0) await session.query(script.join("\n")).catch(explainFailure);
    return outdated.map(({ name }) => name);
  });

  function explainFailure(error: Error): never {
    if (error instanceof ConfigError) {
      throw new ConfigError(
        `postroom's tables in the schema ${schema} are missing or outdated, and this role cannot create them. ` +
          `Run \`postroom migrate\` as a role that can. ${error.message}`,
      );
    }
    throw error.message.includes("already exists") ? notOurs(schema) : error;
  }
}

async function readFormats(session: Session, { schema: name }: Address): Promise<Formats> {
  const schema = quoteName(name);
  // The catalog is read as a table: to_regclass can answer from a cache that is older than the migration lock.
  const [[server, columns] = []] = await session.query(
    `SELECT current_setting('server_version_num')::int / 10000, (
       SELECT count(*) FILTER (WHERE attname IN ('part', 'version', 'identity'))
       FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace JOIN pg_attribute ON attrelid = c.oid
       WHERE nspname = $1 AND relname = 'formats' GROUP BY c.oid)`,
    [name],
  );
  if (Number(server) < OLDEST_SERVER) {
    throw new ConfigError(
      `postroom needs PostgreSQL ${OLDEST_SERVER} or later, and this is ${server ?? ""}.`,
    );
  }
  if (columns === null) return new Map();
  if (columns !== "3") throw notOurs(schema);
  const rows = await session.query<[string, string, string]>(
    `SELECT part, version, identity FROM ${schema}.formats`,
  );
  const formats: Formats = new Map(
    rows.map(([part, version, identity]) => [part, { version: Number(version), identity }]),
  );
  for (const part of PARTS) {
    checkFormat(`The schema ${schema} (${part.name})`, versionOf(part, formats), part.steps.length);
  }
  return formats;
}

function versionOf(part: SchemaPart, formats: Formats): number {
  return formats.get(part.name)?.version ?? 0;
}

function formatsTable(schema: string): string {
  return `CREATE TABLE ${schema}.formats (
  part text PRIMARY KEY,
  version integer NOT NULL,
  identity text NOT NULL DEFAULT right(gen_random_uuid()::text, 12)
);`;
}

function stepSql(schema: string, { name, steps }: SchemaPart, index: number): string {
  return `${steps[index]?.(schema).trim() ?? ""}

INSERT INTO ${schema}.formats (part, version) VALUES ('${name}', ${index + 1})
ON CONFLICT (part) DO UPDATE SET version = excluded.version;`;
}

function notOurs(schema: string): ConfigError {
  return new ConfigError(
    `The schema ${schema} holds tables that postroom did not make, under names that it needs, and was left ` +
      "as it is. Name another schema in the URL, as in ?postroom_schema=postroom.",
  );
}
