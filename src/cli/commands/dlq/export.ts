import type { Command } from "commander";
import { explainNoMatch } from "../../../dead-letters/no-match.js";
import { withExamples } from "../../flags.js";
import { withRoom } from "../../open-room.js";
import { note } from "../../output/print.js";
import { count } from "../../output/words.js";
import { printLines } from "./list.js";
import { addSelectionFlags, selectionOf } from "./selection-flags.js";

export function addExportCommand(dlq: Command): void {
  const command = dlq
    .command("export")
    .summary("print dead letters as JSON Lines, for dlq import")
    .description("Print complete dead letters as JSON Lines. Nothing is masked, and nothing is removed.")
    .action(async () => {
      const selection = selectionOf(command);
      await withRoom(command, async (room) => {
        const dead = room.deadLetters();
        const exported = await printLines(dead.list(selection, { reveal: true }));
        if (exported === 0) note(await explainNoMatch(dead, selection));
        else if (process.stderr.isTTY)
          note(`Exported ${count(exported, "dead letter")} from queue "${room.queue}".`);
      });
    });
  withExamples(addSelectionFlags(command), "dlq export --cause 9f2c41ab > letters.jsonl");
}
