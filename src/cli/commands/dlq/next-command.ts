import type { Command } from "commander";
import { printable } from "../../../base/printable.js";
import { hidePasswords } from "../../../base/secrets.js";
import { quote } from "../../../base/shell-word.js";
import { type CommonFlags, programName } from "../../flags.js";
import { SELECTION_FLAGS } from "./selection-flags.js";

type Flags = Readonly<Record<string, unknown>>;

/** A command to paste, for the same stores as `command`, and for the same queue unless `flags` names one. */
export function nextCommand(command: Command, words: string, flags: Flags = {}): string {
  const { url, outbox, queue, handlers } = command.optsWithGlobals<CommonFlags>();
  const stores = { url: url && hidePasswords(url), outbox: outbox && hidePasswords(outbox) };
  const { queue: named, ...own } = flags;
  const place = { ...stores, queue: "queue" in flags ? named : queue, handlers };
  const spelt = Object.entries({ ...own, ...place }).flatMap(([name, values]) =>
    [values].flat().flatMap((value: unknown) => {
      if (value === true) return `--${name}`;
      return typeof value === "string" || typeof value === "number"
        ? `--${name} ${quote(String(value))}`
        : [];
    }),
  );
  return printable([programName(), words, ...spelt].join(" "));
}

/** The selection flags that `command` was given, plus any flags named in `others`. */
export function givenFlags(command: Command, ...others: string[]): Flags {
  const flags = command.opts<Flags>();
  return Object.fromEntries([...SELECTION_FLAGS, ...others].map((name) => [name, flags[name]]));
}
