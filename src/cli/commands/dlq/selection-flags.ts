import { type Command, Option } from "commander";
import { ConfigError } from "../../../base/config-error.js";
import { errorMessage } from "../../../base/describe-error.js";
import { type Selection, selectorOf } from "../../../dead-letters/selection.js";
import { parseSource } from "../../../decode/json-source.js";
import { REASONS } from "../../../records/letter.js";
import { once, repeated, wholeNumberFlag } from "../../flags.js";

export const SELECTION_FLAGS = [
  "id",
  "type",
  "reason",
  "cause",
  "step",
  "since",
  "until",
  "grep",
  "where",
  "limit",
] as const;

export function addSelectionFlags(
  command: Command,
  all = "every dead letter, as with no selection",
): Command {
  const options = [
    new Option("--id <id>", "with this id").argParser(repeated),
    new Option("--type <name>", "of this message type").argParser(repeated),
    new Option("--reason <reason>", REASONS.join(", ")).argParser(repeated),
    new Option("--cause <cause>", "with this cause, from dlq summary").argParser(repeated),
    new Option("--step <name>", "in which this step gave up").argParser(repeated),
    new Option("--since <when>", "failed at or after 2026-12-21T09:30 (UTC), or 2h ago").argParser(
      once(String),
    ),
    new Option("--until <when>", "failed at or before this time").argParser(once(String)),
    new Option("--grep <text>", "with this text in the body, key, headers or error").argParser(once(String)),
    new Option("--where <filter>", "whose payload matches this MongoDB query").argParser(once(String)),
    new Option("--limit <n>", "only the oldest n").argParser(once(wholeNumberFlag(1))),
    new Option("--all", all),
  ];
  const heading = "Selection (all must match; the first five may repeat):";
  for (const option of options) command.addOption(option.helpGroup(heading));
  return command;
}

/** Checked before the broker is reached. `verb` is for a command that needs a selection or `--all`. */
export function selectionOf(command: Command, verb?: string): Selection {
  const flags = command.opts<Record<string, unknown>>();
  const given = Object.fromEntries([...SELECTION_FLAGS, "all"].map((name) => [name, flags[name]]));
  const selection = {
    ...given,
    where: typeof flags.where === "string" ? parseWhere(flags.where) : undefined,
  } as Selection;
  let isDeliberate: boolean;
  try {
    ({ isDeliberate } = selectorOf(selection));
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    throw new ConfigError(
      error.message.replace(
        new RegExp(`(?<=^|  - )(?=(?:${SELECTION_FLAGS.join("|")}) (?:is|\\())`, "g"),
        "--",
      ),
    );
  }
  if (verb !== undefined && !isDeliberate) {
    throw new ConfigError(
      `Say which dead letters to ${verb}: give a selection, such as --cause or --id, or --all.`,
    );
  }
  return selection;
}

function parseWhere(text: string): unknown {
  try {
    return parseSource(text, "--where");
  } catch (error) {
    throw new ConfigError(
      `${errorMessage(error)} Quote it for the shell, as in --where '{"total":{"$gt":100}}'.`,
    );
  }
}
