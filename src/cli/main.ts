#!/usr/bin/env node
import { CommanderError } from "commander";
import { ConfigError } from "../base/config-error.js";
import { describeError } from "../base/describe-error.js";
import { hidePasswords } from "../base/secrets.js";
import { note, OutputClosed, outputError, watchOutput } from "./output/print.js";
import { createProgram } from "./program.js";

const FAILURE = 1;
const WRONG_USAGE = 2;

watchOutput();

try {
  await createProgram().parseAsync();
} catch (error) {
  process.exitCode = report(error);
}
// A user's handlers may have left a timer or a socket open, which must not keep the command alive.
await Promise.all(
  [process.stdout, process.stderr].map((stream) => new Promise((done) => stream.write("", done))),
);
const unwritten = outputError();
if (unwritten && !process.exitCode) process.exitCode = report(unwritten);
process.exit();

/** Prints the error and returns the exit status. */
function report(error: unknown): number {
  if (error instanceof OutputClosed) return Number(process.exitCode ?? 0);
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : WRONG_USAGE;
  const { message, stack } = describeError(error);
  const isBug = error instanceof TypeError || error instanceof ReferenceError || error instanceof RangeError;
  const isConfig = error instanceof ConfigError;
  const showsStack = isBug || process.env.POSTROOM_LOG_LEVEL === "debug";
  // A list of problems can exceed the length at which `describeError` truncates.
  note(hidePasswords(`error: ${showsStack ? stack : isConfig ? error.message : message}`), "red");
  return isConfig ? WRONG_USAGE : FAILURE;
}
