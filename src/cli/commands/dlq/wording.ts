import type { Command } from "commander";
import { printable } from "../../../base/printable.js";
import { explainNoMatch } from "../../../dead-letters/no-match.js";
import type { Selection } from "../../../dead-letters/selection.js";
import type { Room } from "../../../room/room.js";
import type { CommonFlags } from "../../flags.js";
import { noteIfLocal } from "../../open-room.js";
import { note, paint, print } from "../../output/print.js";
import { cut } from "../../output/table.js";
import { duration, number } from "../../output/words.js";

export function wantsJson(command: Command): boolean {
  return command.optsWithGlobals<CommonFlags>().json === true;
}

/** Prints prose to standard output, or to standard error with `--json` so that the output stays parseable. */
export async function say(command: Command, ...lines: string[]): Promise<void> {
  if (lines.length === 0) return;
  // eslint-disable-next-line no-control-regex -- colours were chosen for the other stream
  if (wantsJson(command)) note(lines.join("\n").replace(/\x1b\[\d+m/g, ""));
  else await print(lines.join("\n"));
}

export async function sayNoMatch(command: Command, room: Room, selection: Selection): Promise<void> {
  await say(command, printable(await explainNoMatch(room.deadLetters(), selection)));
  noteIfLocal(command, room);
}

/** "2026-12-21 09:30:00", in UTC. `--since` and `--until` take it as it is. */
export function time(iso: string): string {
  return printable(iso.slice(0, 19).replace("T", " "));
}

/** The age of a timestamp in its largest unit, such as "3 min". */
export function age(iso: string): string {
  return duration(Math.max(Date.now() - Date.parse(iso), 1000))
    .split(" ", 2)
    .join(" ");
}

export function columns(): number {
  return process.stdout.isTTY ? Math.max(process.stdout.columns || 80, 40) : Infinity;
}

/** A message's text as indented lines that fit a terminal. It is cut after `most` of them. */
export function wrap(text: string, indent: number, most = Infinity): string[] {
  const width = columns() - indent;
  const lines: string[] = [];
  for (const word of printable(text.replace(/\s+/g, " ").trim()).split(" ")) {
    const last = lines.at(-1);
    if (last !== undefined && (last.length + word.length < width || lines.length === most)) {
      lines[lines.length - 1] = `${last} ${word}`;
    } else lines.push(word);
  }
  return lines.map((line) => " ".repeat(indent) + (most === Infinity ? line : cut(line, width)));
}

/** The result of a dry run as text, such as "3 would pass, 1 would fail". */
export function verdict(
  counts: { wouldPass: number; wouldFail: number },
  pass: string,
  fail: string,
): string {
  const { wouldPass, wouldFail } = counts;
  return [
    paint(wouldPass > 0 ? "green" : "dim", `${number(wouldPass)} ${pass}`),
    paint(wouldFail > 0 ? "red" : "dim", `${number(wouldFail)} ${fail}`),
  ].join(", ");
}
