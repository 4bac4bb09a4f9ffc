#!/usr/bin/env node
import { CommanderError } from "commander";
import { ConfigError } from "../base/config-error.js";
import { describeError } from "../base/describe-error.js";
import { hidePasswords } from "../base/secrets.js";
import { note } from "./output/print.js";
import { createProgram } from "./program.js";

const FAILURE = 1;
const WRONG_USAGE = 2;

// The reader has seen enough, as `head` has after ten lines.
process.stdout.on("error", (error: NodeJS.ErrnoException) => {
  process.exit(error.code === "EPIPE" ? undefined : report(error));
});

try {
  await createProgram().parseAsync();
} catch (error) {
  process.exitCode = report(error);
}
// A user's handlers may have left a timer or a socket open, which must not keep the command alive.
await Promise.all(
  [process.stdout, process.stderr].map((stream) => new Promise((done) => stream.write("", done))),
);
process.exit();

/** Gives the exit status. */
function report(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : WRONG_USAGE;
  const { message, stack } = describeError(error);
  const isBug = error instanceof TypeError || error instanceof ReferenceError || error instanceof RangeError;
  const isConfig = error instanceof ConfigError;
  const showsStack = isBug || process.env.POSTROOM_LOG_LEVEL === "debug";
  // A list of faults may be longer than a described error.
  note(hidePasswords(`error: ${showsStack ? stack : isConfig ? error.message : message}`), "red");
  return isConfig ? WRONG_USAGE : FAILURE;
}
