import type { Command } from "commander";
import { quote } from "../../../base/shell-word.js";
import type { Letter } from "../../../records/letter.js";
import { withExamples } from "../../flags.js";
import { withRoom } from "../../open-room.js";
import { note, paint, print, printJson } from "../../output/print.js";
import { type Column, StreamedTable } from "../../output/table.js";
import { nextCommand } from "./next-command.js";
import { addSelectionFlags, selectionOf } from "./selection-flags.js";
import { age, columns, sayNoMatch, time, wantsJson } from "./wording.js";

/** A terminal gets no more rows than this, unless `--limit` asks. */
const FIRST_ROWS = 50;
const WIDE = 130;

export const REVEAL = ["--reveal", "show the values that the type lists under redact"] as const;

type Cell = Column & { readonly of: (letter: Letter) => string };

export function addListCommand(dlq: Command): void {
  const command = dlq
    .command("list")
    .summary("list dead letters, oldest first")
    .description("List dead letters, oldest first. It only reads, and needs no handlers folder.")
    .option(...REVEAL)
    .action(async ({ reveal }: { reveal?: boolean }) => {
      const selection = selectionOf(command);
      await withRoom(command, async (room) => {
        const dead = room.deadLetters();
        const letters = dead.list(selection, { reveal });
        const most = process.stdout.isTTY && selection.limit === undefined ? FIRST_ROWS : Infinity;
        const listed = wantsJson(command)
          ? await printLines(letters)
          : await printTable(command, letters, most);
        if (listed === 0) await sayNoMatch(command, room, selection);
      });
    });
  withExamples(
    addSelectionFlags(command),
    "dlq list --reason invalid --since 2h",
    `dlq list --where '{"StatusValue":{"$gte":1000}}' --json`,
  );
}

/** Prints one dead letter per line as JSON, and returns how many there were. */
export async function printLines(letters: AsyncIterable<Letter>): Promise<number> {
  let printed = 0;
  for await (const letter of letters) {
    await printJson(letter);
    printed++;
  }
  return printed;
}

async function printTable(command: Command, letters: AsyncIterable<Letter>, most: number): Promise<number> {
  const cells = cellsFor(columns() >= WIDE);
  const table = new StreamedTable(cells);
  let firstId: string | undefined;
  let rows = 0;
  for await (const letter of letters) {
    if (++rows > most) break;
    firstId ??= letter.id;
    await table.add(cells.map((cell) => cell.of(letter)));
  }
  if (firstId === undefined) return 0;
  await table.end();
  if (rows > most)
    note(`These are the oldest ${most}. For more, add --limit or pipe this to less.`, "yellow");
  if (process.stdout.isTTY)
    await print(`\n${paint("cyan", nextCommand(command, `dlq show ${quote(firstId)}`))}`);
  return rows;
}

function cellsFor(isWide: boolean): Cell[] {
  const when: Cell = isWide
    ? { title: "failed (UTC)", of: (letter) => time(letter.failedAt) }
    : { title: "age", alignRight: true, of: (letter) => age(letter.failedAt) };
  return [
    { title: "id", of: (letter) => letter.id },
    when,
    ...(isWide ? [{ title: "cause", of: (letter: Letter) => letter.cause }] : []),
    { title: "reason", style: "red", of: (letter) => letter.reason },
    { title: "type", shrinks: true, of: (letter) => letter.type ?? "-" },
    { title: "error", shrinks: true, of: errorSummary },
  ];
}

/**
 * Summarises the error. The part that differs between rows comes first, since a narrow terminal cuts off the
 * rest.
 */
function errorSummary({ issues: [issue, ...others], step, error }: Letter): string {
  if (issue === undefined) return step === null ? error.message : `${step}: ${error.message}`;
  return `${issue.path && `${issue.path}: `}${issue.message}${others.length > 0 ? ` (+${others.length} more)` : ""}`;
}
