import type { Command } from "commander";
import { printable } from "../../../base/printable.js";
import { hidePasswords } from "../../../base/secrets.js";
import { quote } from "../../../base/shell-word.js";
import { programName } from "../../flags.js";
import { SELECTION_FLAGS } from "./selection-flags.js";

type Flags = Readonly<Record<string, unknown>>;

/** A `dlq` command to paste, for the same queue as `command`. */
export function nextCommand(command: Command, words: string, flags: Flags = {}): string {
  const { url, queue, handlers } = command.optsWithGlobals<Flags>();
  const place = { url: typeof url === "string" ? hidePasswords(url) : undefined, queue, handlers };
  const spelt = Object.entries({ ...flags, ...place }).flatMap(([name, values]) =>
    [values].flat().flatMap((value: unknown) => {
      if (value === true) return `--${name}`;
      return typeof value === "string" || typeof value === "number"
        ? `--${name} ${quote(String(value))}`
        : [];
    }),
  );
  return printable([programName(), "dlq", words, ...spelt].join(" "));
}

/** The selection flags that `command` was given, plus any flags named in `others`. */
export function givenFlags(command: Command, ...others: string[]): Flags {
  const flags = command.opts<Flags>();
  return Object.fromEntries([...SELECTION_FLAGS, ...others].map((name) => [name, flags[name]]));
}
