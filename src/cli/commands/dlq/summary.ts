import type { Command } from "commander";
import { printable } from "../../../base/printable.js";
import type { SummaryOfAnyRelease } from "../../../dead-letters/summary.js";
import { withExamples } from "../../flags.js";
import { withRoom } from "../../open-room.js";
import { paint, print, printJson } from "../../output/print.js";
import { count, number } from "../../output/words.js";
import { givenFlags, nextCommand } from "./next-command.js";
import { addSelectionFlags, selectionOf } from "./selection-flags.js";
import { age, sayNoMatch, time, wantsJson, wrap } from "./wording.js";

/** With more causes than this, the largest ones would scroll off the terminal. */
const CAUSES_ON_SCREEN = 8;
const TYPES_NAMED = 4;

export function addSummaryCommand(dlq: Command): void {
  const command = dlq
    .command("summary")
    .summary("count dead letters by cause, largest first")
    .description(
      "Count dead letters by cause, largest first. Errors that differ only in ids or other data share a cause.",
    )
    .action(async () => {
      const selection = selectionOf(command);
      await withRoom(command, async (room) => {
        const dead = room.deadLetters();
        const causes = await dead.summary(selection);
        if (causes.length === 0) await sayNoMatch(command, room, selection);
        else if (wantsJson(command)) for (const cause of causes) await printJson(cause);
        else await print(describe(command, room.queue, causes).join("\n"));
      });
    });
  withExamples(addSelectionFlags(command), "dlq summary", "dlq summary --since 2h --type UI_UPDATE");
}

export function lettersIn(causes: readonly SummaryOfAnyRelease[]): number {
  return causes.reduce((sum, cause) => sum + cause.count, 0);
}

function describe(command: Command, queue: string, causes: readonly SummaryOfAnyRelease[]): string[] {
  const total = lettersIn(causes);
  const shown = process.stdout.isTTY ? causes.slice(0, CAUSES_ON_SCREEN) : causes;
  const rest = causes.slice(shown.length);
  const more = `${count(rest.length, "more cause")} with ${count(lettersIn(rest), "dead letter")}. Pipe this to less to see all.`;
  return [
    paint(
      "bold",
      `${count(total, "dead letter")} in queue "${printable(queue)}", ${count(causes.length, "cause")}`,
    ),
    ...shown.flatMap((cause) => ["", ...block(command, cause, total)]),
    ...(rest.length > 0 ? ["", more] : []),
  ];
}

function block(command: Command, summary: SummaryOfAnyRelease, total: number): string[] {
  const { cause, firstAt, lastAt } = summary;
  const span = time(firstAt) === time(lastAt) ? `at ${time(lastAt)}` : `${time(firstAt)} to ${time(lastAt)}`;
  return [
    ...describeCause(summary, "dead letter", total),
    `  ${paint("dim", "when ")}  ${span} UTC, last ${age(lastAt)} ago`,
    `  ${paint("cyan", nextCommand(command, "dlq list", { ...givenFlags(command), cause }))}`,
  ];
}

/** A cause's share of `total`, its errors and its types. `noun` is what is counted. */
export function describeCause(summary: SummaryOfAnyRelease, noun: string, total: number): string[] {
  const { cause, reason, step, types } = summary;
  const percent = Math.round((100 * summary.count) / total);
  const share = percent === 0 ? "<1" : percent === 100 && summary.count < total ? ">99" : percent;
  const named = types.slice(0, TYPES_NAMED).join(", ") || "(no type)";
  const others = types.length > TYPES_NAMED ? ` and ${number(types.length - TYPES_NAMED)} more` : "";
  return [
    [
      paint("bold", `${count(summary.count, noun)} (${share}%)`),
      paint("red", reason + (step === null ? "" : ` in "${printable(step)}"`)),
      `cause ${printable(cause)}`,
    ].join("  "),
    ...errorLines(summary),
    `  ${paint("dim", "types")}  ${printable(named)}${others}`,
  ];
}

function errorLines({ error, variants = [], count: all }: SummaryOfAnyRelease): string[] {
  // If every error contains a different id, five examples are no more useful than one.
  const isAllDifferent = variants.length < all && variants.every((variant) => variant.count === 1);
  if (variants.length < 2 || isAllDifferent) return wrap(error, 2, 2);
  const width = number(variants[0]?.count ?? 0).length;
  const rest = variants.reduce((left, variant) => left - variant.count, all);
  return [
    ...variants.flatMap(({ text, count: times }) =>
      wrap(text, width + 5, 2).map((line, at) =>
        at === 0 ? `  ${paint("dim", `${number(times).padStart(width)} ×`)} ${line.trimStart()}` : line,
      ),
    ),
    ...(rest > 0 ? [paint("dim", `  and ${number(rest)} with other error messages`)] : []),
  ];
}
