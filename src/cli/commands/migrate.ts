import type { Command } from "commander";
import { ConfigError } from "../../base/config-error.js";
import { isPostgresUrl } from "../../room/options.js";
import { type CommonFlags, withExamples } from "../flags.js";
import { readOptions } from "../open-room.js";
import { print, printJson } from "../output/print.js";

export function addMigrateCommand(program: Command): void {
  const command = program
    .command("migrate")
    .summary("create or update the tables in PostgreSQL")
    .description(
      "Create or update postroom's tables in the PostgreSQL database of --url, or else of --outbox. It changes " +
        "nothing if they are up to date, and is safe to run while workers are running.",
    )
    .option("--print", "only print the SQL, with the grants that a restricted role needs")
    .action(() => runMigration(command));
  withExamples(
    command,
    "migrate --url postgres://owner@localhost/shop",
    "migrate --print > migrations/postroom.sql",
  );
}

async function runMigration(command: Command): Promise<void> {
  const flags = command.optsWithGlobals<CommonFlags & { readonly print?: true }>();
  const options = await readOptions(command, { offline: true });
  const url = [options.url, options.outbox].find(isPostgresUrl);
  const { migrate, migrationScript } = await import("../../transports/postgres/schema.js");
  if (flags.print) {
    // The script depends only on the schema's name, so a build step can print it with no database.
    const sql = migrationScript(url ?? "postgres://");
    return flags.json ? printJson({ sql }) : print(sql.trimEnd());
  }
  if (url === undefined) {
    throw new ConfigError(
      "migrate creates tables in PostgreSQL, but neither --url nor --outbox begins with postgres://. " +
        "The other transports need no migration.",
    );
  }
  const { schema, migrated } = await migrate(url, options.postgres);
  if (flags.json) return printJson({ schema, migrated });
  const result = migrated.length > 0 ? `is now up to date: ${migrated.join(", ")}` : "was already up to date";
  return print(`The schema ${JSON.stringify(schema)} ${result}.`);
}
