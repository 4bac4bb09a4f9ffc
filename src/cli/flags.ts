import { type Command, InvalidArgumentError } from "commander";
import { parseDuration } from "../base/duration.js";
import { note } from "./output/print.js";

/** The flags that every command takes. */
export interface CommonFlags {
  readonly url?: string;
  readonly outbox?: string;
  readonly queue?: readonly string[];
  readonly handlers?: string;
  readonly json?: boolean;
}

export function addCommonFlags(program: Command): void {
  program
    .option(
      "--url <url>",
      "sqlite:PATH, postgres://…, redis://… or kafka://… (default: $POSTROOM_URL, else a file in .postroom)",
    )
    .option(
      "--outbox <url>",
      "the postgres://… database of the outbox (default: $POSTROOM_OUTBOX_URL, else none)",
    )
    .option("--queue <name>", 'the queue (default: "default")', repeated)
    .option("--handlers <dir>", 'the handlers folder (default: "handlers")')
    .option("--json", "print the result as JSON");
}

/** How to call this program again. When run through npm or npx, `postroom` is usually not on the PATH. */
export function programName(): string {
  return process.env.npm_command === undefined ? "postroom" : "npx postroom";
}

/** Adds examples, each without the leading `postroom`, to the end of a command's help. */
export function withExamples(command: Command, ...examples: string[]): Command {
  const lines = examples.map((example) => `  postroom ${example}`);
  return command.addHelpText("after", `\nExample${lines.length > 1 ? "s" : ""}:\n${lines.join("\n")}`);
}

export function repeated(value: string, before: readonly string[] = []): string[] {
  return [...before, value];
}

/** Rejects a repeated flag. Otherwise the second value would silently replace the first. */
export function once<T>(parse: (text: string) => T): (text: string, before: T | undefined) => T {
  return (text, before) => {
    if (before !== undefined) throw new InvalidArgumentError("The flag may be given only once.");
    return parse(text);
  };
}

export function wholeNumberFlag(min: number, max = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    const range = max === Number.MAX_SAFE_INTEGER ? `of ${min} or more` : `from ${min} to ${max}`;
    throw new InvalidArgumentError(`It must be a whole number ${range}.`);
  };
}

export const portFlag = wholeNumberFlag(0, 65535);

/**
 * Parses a duration into milliseconds. A bare number means milliseconds, with a warning in case seconds were
 * meant.
 */
export function durationFlag(text: string): number {
  if (/^0*[1-9]\d*$/.test(text))
    note(`${text} has no unit, so it means ${text} ms. For seconds, write ${text}s.`, "yellow");
  const ms = /^\d+$/.test(text) ? Number(text) : parseDuration(text.trim());
  if (ms === undefined) throw new InvalidArgumentError("It must be a duration such as 500ms, 30s, 5m or 2h.");
  return Math.round(ms);
}
