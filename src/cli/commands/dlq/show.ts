import type { Command } from "commander";
import { printable } from "../../../base/printable.js";
import { type LetterView, viewLetter } from "../../../dead-letters/payload-view.js";
import { splitNote } from "../../../decode/issues.js";
import type { Failure, Letter } from "../../../records/letter.js";
import { withExamples } from "../../flags.js";
import { withRoom } from "../../open-room.js";
import { paint, print, printJson, printPieces } from "../../output/print.js";
import { count } from "../../output/words.js";
import { REVEAL } from "./list.js";
import { nextCommand } from "./next-command.js";
import { type Block, bodyLines, originalLines } from "./show-body.js";
import { age, time, wantsJson, wrap } from "./wording.js";

const FRAMES_ON_SCREEN = 8;

export function addShowCommand(dlq: Command): void {
  const command = dlq
    .command("show")
    .summary("show one dead letter, and what is wrong with it")
    .description(
      "Show one dead letter: its error, its steps, and its payload with the failing fields marked.",
    )
    .argument("<id>", "the dead letter's id, from dlq list")
    .option(...REVEAL)
    .action(async (id: string, { reveal }: { reveal?: boolean }) => {
      const view = await withRoom(command, async (room): Promise<LetterView> => {
        const dead = room.deadLetters();
        // The JSON form is the stored dead letter, and needs no handlers.
        const letter = wantsJson(command) ? await dead.get(id, { reveal }) : undefined;
        const found = letter ? { letter, payload: undefined } : await viewLetter(dead, id, reveal === true);
        if (found) return found;
        throw new Error(
          `Queue "${room.queue}" has no dead letter with the id "${id}". A dead letter that is replayed and fails ` +
            `again gets a new id. To find one by its message id: ${nextCommand(command, "dlq list", { grep: id })}`,
        );
      });
      if (wantsJson(command)) await printJson(view.letter);
      else await printParts(describe(command, view).filter((part) => part.length > 0));
    });
  withExamples(command, "dlq show 3b1f0c9a7e5d42a8c6f1", "dlq show 3b1f0c9a7e5d42a8c6f1 --reveal --json");
}

async function printParts(parts: readonly Block[][]): Promise<void> {
  for (const [at, part] of parts.entries()) {
    if (at > 0) await print();
    for (const block of part) await (typeof block === "string" ? print(block) : printPieces(block));
  }
}

function describe(command: Command, view: LetterView): Block[][] {
  const { letter } = view;
  const isFirstFailure =
    letter.failures[0]?.step === letter.step && letter.failures[0].reason === letter.reason;
  const failures = isFirstFailure ? letter.failures : [letter, ...letter.failures];
  const masked = `Masked: ${printable((letter.redact ?? []).join(", "))}. Add --reveal to see the values.`;
  return [
    facts(letter),
    ...failures.map((failure) => failureLines(failure, failure === letter && letter.issues.length > 0)),
    bodyLines(view),
    originalLines(letter),
    letter.masked ? [paint("yellow", masked)] : [],
    [paint("cyan", nextCommand(command, "dlq replay", { id: letter.id, "dry-run": true }))],
  ];
}

function facts(letter: Letter): string[] {
  const { key, keyBase64, completed, replays, failedAt } = letter;
  const rows: (readonly [string, string | null])[] = [
    ["type", letter.type ?? "(none)"],
    ["cause", letter.cause],
    [
      "failed",
      `${time(failedAt)} UTC, ${age(failedAt)} ago${replays > 0 ? `, after ${count(replays, "replay")}` : ""}`,
    ],
    [
      "completed",
      completed.length > 0
        ? `${completed.join(", ")} (a replay skips ${completed.length > 1 ? "these" : "this"})`
        : "no steps",
    ],
    ["message id", letter.messageId],
    ["key", keyBase64 === undefined ? key : `0x${Buffer.from(keyBase64, "base64").toString("hex")}`],
    ["source", letter.source],
    ...Object.entries(letter.headers).map(
      ([name, value], at) => [at === 0 ? "headers" : "", `${name}: ${value}`] as const,
    ),
  ];
  return [
    paint("bold", printable(`Dead letter ${letter.id} in queue "${letter.queue}"`)),
    ...rows.flatMap(([label, value]) =>
      value === null ? [] : `  ${paint("dim", label.padEnd(10))}  ${printable(value)}`,
    ),
  ];
}

function failureLines({ reason, step, attempts, error }: Failure, hasIssues: boolean): string[] {
  const where = step === null ? "" : ` in step "${printable(step)}"`;
  const tries = reason === "failed" || attempts > 1 ? `, after ${count(attempts, "attempt")}` : "";
  // The stack repeats the message, which may take any number of lines.
  const frames = error.stack.split("\n").filter((line) => /^\s+at |^Caused by: /.test(line));
  const shown = process.stdout.isTTY ? frames.slice(0, FRAMES_ON_SCREEN) : frames;
  // A list of issues may be truncated, since they are also marked in the payload. The note after it is always
  // shown.
  const { text, note } = hasIssues ? splitNote(error.message) : { text: error.message, note: undefined };
  return [
    paint("bold", paint("red", reason) + where + tries),
    ...wrap(error.stack === "" ? text : `${error.name}: ${text}`, 2, hasIssues ? 3 : Infinity),
    ...(note === undefined ? [] : wrap(note, 2).map((line) => paint("yellow", line))),
    ...shown.map((frame) => paint("dim", `    ${printable(frame.trim())}`)),
    ...(shown.length < frames.length ? [paint("dim", `    … ${frames.length - shown.length} more`)] : []),
  ];
}
