import { readFileSync } from "node:fs";
import { Command } from "commander";
import { printableLines } from "../base/printable.js";
import { hidePasswords } from "../base/secrets.js";
import { addCheckCommand } from "./commands/check.js";
import { addConsoleCommand } from "./commands/console.js";
import { addDlqCommands } from "./commands/dlq/index.js";
import { addInitCommand } from "./commands/init.js";
import { addExplainCommand } from "./commands/explain.js";
import { addMigrateCommand } from "./commands/migrate.js";
import { addPeekCommand } from "./commands/peek.js";
import { addRelayCommand } from "./commands/relay.js";
import { addRoutesCommand } from "./commands/routes.js";
import { addSendCommand } from "./commands/send.js";
import { addStatusCommand } from "./commands/status.js";
import { addWorkerCommand } from "./commands/worker.js";
import { addCommonFlags, withExamples } from "./flags.js";

export function createProgram(): Command {
  const manifest = readFileSync(new URL("../../package.json", import.meta.url), "utf8");
  const program = new Command("postroom")
    .description(
      "Typed message dispatch on SQLite, PostgreSQL, BullMQ and Kafka, with dead letters you can replay.",
    )
    .version((JSON.parse(manifest) as { version: string }).version)
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ outputError: (text, write) => write(printableLines(hidePasswords(text))) })
    .showHelpAfterError("Add --help to see the flags and an example.")
    .exitOverride();
  addCommonFlags(program);
  addSendCommand(program);
  addWorkerCommand(program);
  addRelayCommand(program);
  addStatusCommand(program);
  addPeekCommand(program);
  addCheckCommand(program);
  addRoutesCommand(program);
  addExplainCommand(program);
  addDlqCommands(program);
  addConsoleCommand(program);
  addMigrateCommand(program);
  addInitCommand(program);
  return withExamples(program, "send --file messages.jsonl", "worker --drain", "dlq summary");
}
