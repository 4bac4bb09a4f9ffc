import { mkdtempSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Command, InvalidArgumentError, Option } from "commander";
import { TRANSPORTS } from "./brokers.js";

/** What the drills have in common. */
export function drillCommand(name: string, messages: number): Command {
  // Call `process.exit`, so that its listeners stop the workers and brokers.
  for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));
  return new Command(name)
    .addOption(new Option("--transport <names...>").choices(TRANSPORTS).default(TRANSPORTS))
    .option("--messages <n>", "for each transport", wholeNumber, messages)
    .option("--json", "a line of JSON for each transport");
}

export function wholeNumber(text: string): number {
  if (/^[1-9]\d{0,9}$/.test(text)) return Number(text);
  throw new InvalidArgumentError("It must be a whole number from 1.");
}

export function scratchFolder(): string {
  return mkdtempSync(join(tmpdir(), "postroom-drill-"));
}
