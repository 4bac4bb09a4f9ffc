import type { Command } from "commander";
import { createInterface } from "node:readline";
import { ConfigError } from "../../../base/config-error.js";
import { printable } from "../../../base/printable.js";
import type { SummaryOfAnyRelease } from "../../../dead-letters/summary.js";
import { withExamples } from "../../flags.js";
import { withRoom } from "../../open-room.js";
import { printJson } from "../../output/print.js";
import { table } from "../../output/table.js";
import { count, number } from "../../output/words.js";
import { longRun } from "./long-run.js";
import { givenFlags, nextCommand } from "./next-command.js";
import { addSelectionFlags, selectionOf } from "./selection-flags.js";
import { lettersIn } from "./summary.js";
import { say, sayNoMatch, wantsJson } from "./wording.js";

const CAUSES_LISTED = 15;

export function addDiscardCommand(dlq: Command): void {
  const command = dlq
    .command("discard")
    .summary("delete dead letters permanently")
    .description("Delete dead letters permanently. It shows what it will delete and asks for confirmation.")
    .option("-y, --yes", "do not ask for confirmation")
    .action(async ({ yes }: { yes?: boolean }) => {
      const selection = selectionOf(command, "discard");
      await withRoom(command, async (room) => {
        const dead = room.deadLetters();
        const queue = `queue "${printable(room.queue)}"`;
        let agreed: boolean | undefined;
        const { result, left, wasStopped } = await longRun("Discarding", room.log, (bulk) =>
          dead.discard(selection, {
            ...bulk,
            confirm: async (causes) =>
              (agreed = yes === true || (await ask(command, queue, causes, bulk.signal))),
          }),
        );
        if (wantsJson(command)) await printJson(result);
        const done = `Discarded ${count(result.discarded, "dead letter")} from ${queue}.`;
        if (agreed === undefined && !wasStopped) await sayNoMatch(command, room, selection);
        else if (agreed !== true) {
          process.exitCode = 1;
          await say(command, "Nothing was discarded.");
        } else if (wasStopped) await say(command, `${done} Stopped with ${number(left ?? 0)} to go.`);
        else if (!wantsJson(command)) await say(command, done);
      });
    });
  withExamples(
    addSelectionFlags(command, "every dead letter"),
    "dlq discard --cause 9f2c41ab",
    "dlq discard --until 30d --yes",
  );
}

/**
 * Asks for confirmation on standard error, so that the question is visible even if standard output is piped.
 */
async function ask(
  command: Command,
  queue: string,
  causes: readonly SummaryOfAnyRelease[],
  signal?: AbortSignal,
): Promise<boolean> {
  const letters = count(lettersIn(causes), "dead letter");
  const rest = causes.slice(CAUSES_LISTED);
  const lines = [
    ...table(
      [
        { title: "dead letters", alignRight: true },
        { title: "cause" },
        { title: "reason" },
        { title: "types", shrinks: true },
        { title: "error", shrinks: true },
      ],
      causes
        .slice(0, CAUSES_LISTED)
        .map((each) => [
          number(each.count),
          each.cause,
          each.reason,
          each.types.join(", ") || "-",
          each.error,
        ]),
    ),
    ...(rest.length > 0
      ? [`and ${count(lettersIn(rest), "dead letter")} with ${count(rest.length, "other cause")}`]
      : []),
    "",
    `To keep a copy first: ${nextCommand(command, "dlq export", givenFlags(command))} > letters.jsonl`,
  ];
  process.stderr.write(`${lines.join("\n")}\n`);
  if (!process.stdin.isTTY) {
    throw new ConfigError(
      `There is no terminal to ask on. Add --yes to delete ${letters} from ${queue} permanently.`,
    );
  }
  process.stderr.write(`Delete ${letters} from ${queue} for good? [y/N] `);
  // Ctrl-C aborts the signal and Ctrl-D ends the input. Either way there is no answer.
  for await (const answer of createInterface({
    input: process.stdin,
    terminal: false,
    ...(signal && { signal }),
  })) {
    return /^y(?:es)?$/i.test(answer.trim());
  }
  process.stderr.write("\n");
  return false;
}
