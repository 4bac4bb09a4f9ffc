import { type DestinationStream, destination, levels, type Logger, pino } from "pino";
import { ConfigError } from "../base/config-error.js";
import { printable } from "../base/printable.js";

/** Writes synchronously, so that the last lines before a crash are not lost. */
export function defaultLogger(stream: DestinationStream = destination({ dest: 2, sync: true })): Logger {
  const level = process.env.POSTROOM_LOG_LEVEL?.trim().toLowerCase() || "info";
  const choices = [...Object.keys(levels.values), "silent"];
  if (!choices.includes(level)) {
    throw new ConfigError(`POSTROOM_LOG_LEVEL is "${level}", but must be one of ${choices.join(", ")}.`);
  }
  // JSON does not escape C1 control characters, and a terminal would interpret them.
  return pino({ level, hooks: { streamWrite: (line) => `${printable(line.trimEnd())}\n` } }, stream);
}
