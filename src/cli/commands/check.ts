import type { Command } from "commander";
import { printable } from "../../base/printable.js";
import { check, type CheckReport, type MissingStep } from "../../operations/check.js";
import { withExamples } from "../flags.js";
import { existingQueue, noteIfLocal, warnIfUnlisted, withRoom } from "../open-room.js";
import { paint, printJson } from "../output/print.js";
import { count, number } from "../output/words.js";
import { keepHeapSmall, longRun } from "./dlq/long-run.js";
import { describeCause } from "./dlq/summary.js";
import { say, verdict, wantsJson, wrap } from "./dlq/wording.js";

const CAUSES_LISTED = 20;

export function addCheckCommand(program: Command): void {
  const command = program
    .command("check")
    .summary("check the waiting messages against the handlers, before a deployment")
    .description(
      "Decode, validate and route every message in the queue with the handlers folder, and exit with status 1 " +
        "if any would become a dead letter. It runs no step and changes nothing.",
    )
    .action(() =>
      withRoom(command, async (room) => {
        keepHeapSmall();
        const source = existingQueue(room);
        const { result, wasStopped } = await longRun(
          "Checking",
          room.log,
          (bulk) => check(source, bulk),
          "message",
        );
        const { checked, wouldPass, wouldFail, missingSteps } = result;
        if (wouldFail > 0) process.exitCode = 1;
        if (wantsJson(command)) await printJson({ checked, wouldPass, wouldFail });
        if (!wantsJson(command) || wasStopped || wouldFail + missingSteps.length > 0)
          await say(command, ...describe(room.queue, result, wasStopped));
        if (checked > 0 || wasStopped) return;
        await warnIfUnlisted(room);
        noteIfLocal(command, room);
      }),
    );
  withExamples(command, "check", "check --handlers dist/handlers --queue orders --json");
}

function describe(queue: string, report: CheckReport, wasStopped: boolean): string[] {
  const { checked, wouldFail, causes, missingSteps } = report;
  const subject = `${count(checked, "message")} in queue "${printable(queue)}"`;
  const shown = causes.slice(0, CAUSES_LISTED);
  const others = shown.reduce((left, cause) => left - cause.count, wouldFail);
  return [
    paint(
      "bold",
      `${wasStopped ? "Stopped after" : "Checked"} ${subject}: ${verdict(report, "would pass", "would become dead letters")}`,
    ),
    ...shown.flatMap((cause) => [
      "",
      ...describeCause(cause, "message", wouldFail),
      `  ${paint("dim", "first")}  ${printable(cause.messageId)}`,
    ]),
    ...(others > 0 ? ["", `${number(others)} more would fail for other causes.`] : []),
    ...missingSteps.flatMap((step) => [
      "",
      ...wrap(describeMissing(step), 0).map((line) => paint("yellow", line)),
    ]),
    "",
    ...wrap("Nothing was changed. No step ran, so this cannot tell whether a step will succeed.", 0),
  ];
}

function describeMissing({ step, completed, unfinished }: MissingStep): string {
  return [
    `warning: the handlers have no step "${step}".`,
    completed > 0 &&
      `It is stored as completed in ${count(completed, "message")}; if it was renamed, it will run again for them.`,
    unfinished > 0 &&
      `It is stored as unfinished in ${count(unfinished, "message")}; if it was removed, that work will not be done.`,
    "Keep the name until the queue has drained.",
  ]
    .filter(Boolean)
    .join(" ");
}
