import type { Command } from "commander";
import { withExamples } from "../../flags.js";
import { addDiscardCommand } from "./discard.js";
import { addExportCommand } from "./export.js";
import { addImportCommand } from "./import.js";
import { addListCommand } from "./list.js";
import { addReplayCommand } from "./replay.js";
import { addShowCommand } from "./show.js";
import { addSummaryCommand } from "./summary.js";

export function addDlqCommands(program: Command): void {
  const dlq = program
    .command("dlq")
    .summary("understand, fix and replay dead letters")
    .description("Understand, fix and replay the messages that could not be handled. Start with summary.");
  addSummaryCommand(dlq);
  addListCommand(dlq);
  addShowCommand(dlq);
  addReplayCommand(dlq);
  addDiscardCommand(dlq);
  addExportCommand(dlq);
  addImportCommand(dlq);
  withExamples(
    dlq,
    "dlq summary",
    "dlq list --cause 9f2c41ab --limit 5",
    "dlq replay --cause 9f2c41ab --dry-run",
    "dlq replay --cause 9f2c41ab --rate 200",
  );
}
