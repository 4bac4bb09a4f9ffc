import { type Command, InvalidArgumentError } from "commander";
import { statSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { resolve } from "node:path";
import { buffer } from "node:stream/consumers";
import { ConfigError } from "../../../base/config-error.js";
import { errorMessage } from "../../../base/describe-error.js";
import { printable } from "../../../base/printable.js";
import type { CauseForecast } from "../../../dead-letters/forecast.js";
import type { DryRunResult, ReplayResult } from "../../../dead-letters/options.js";
import type { Transform } from "../../../dead-letters/transform.js";
import { DAMAGED_CAUSE } from "../../../records/letter.js";
import { once, withExamples } from "../../flags.js";
import { withRoom } from "../../open-room.js";
import { note, paint, printJson } from "../../output/print.js";
import { count, number } from "../../output/words.js";
import { type Ending, longRun } from "./long-run.js";
import { givenFlags, nextCommand } from "./next-command.js";
import { addSelectionFlags, selectionOf } from "./selection-flags.js";
import { say, sayNoMatch, verdict, wantsJson, wrap } from "./wording.js";

interface Flags {
  readonly dryRun?: boolean;
  readonly rate?: number;
  readonly patch?: string;
  readonly body?: string;
  readonly transform?: string;
  readonly restart?: boolean;
}

const CAUSES_LISTED = 20;
const FAILURES_LISTED = 3;
const A_FEW = 10;

export function addReplayCommand(dlq: Command): void {
  const command = dlq
    .command("replay")
    .summary("put dead letters back on their queue")
    .description(
      "Put dead letters back on their queue, oldest first. The selection is fixed at the start, and Ctrl-C " +
        "stops cleanly. A dead letter that is still invalid after an edit is skipped.",
    )
    .option("--dry-run", "only report what the current handlers would accept")
    .option("--rate <n>", "at most n dead letters per second (default: no limit)", once(rateFlag))
    .option("--patch <json>", "merge this into each payload; null removes a field", once(String))
    .option("--body <file>", "the new payload of one dead letter; - is standard input", once(String))
    .option(
      "--transform <file>",
      "edit each payload with this module's default export, (payload, letter) => payload",
      once(String),
    )
    .option("--restart", "also rerun the steps that had completed")
    .action(async ({ dryRun, rate, patch, body: file, transform: module, restart }: Flags) => {
      const selection = selectionOf(command, "replay");
      const body = file === undefined ? undefined : await readBody(file);
      const transform = module === undefined ? undefined : await loadTransform(module);
      await withRoom(command, async (room) => {
        const dead = room.deadLetters();
        let causes: readonly CauseForecast[] = [];
        const ending = await longRun(dryRun ? "Trying" : "Replaying", room.log, (bulk) =>
          dead.replay(selection, {
            ...bulk,
            dryRun,
            rate,
            patch,
            body,
            transform,
            restart,
            onForecast: (all) => (causes = all),
          }),
        );
        const { result, wasStopped } = ending;
        if (wantsJson(command)) await printJson(result);
        if (!wasStopped && Object.values(result).every((n) => n === 0))
          await sayNoMatch(command, room, selection);
        else if ("selected" in result)
          await say(command, ...dryRunLines(command, { ...ending, result }, causes));
        else if (!wantsJson(command) || wasStopped || result.skipped > 0) {
          await say(command, ...replayLines(room.queue, { ...ending, result }, causes));
        }
      });
    });
  withExamples(
    addSelectionFlags(command, "every dead letter"),
    "dlq replay --cause 9f2c41ab --dry-run",
    "dlq replay --cause 9f2c41ab --limit 10",
    "dlq replay --all --rate 200",
    `dlq replay --reason invalid --patch '{"GroupId":null}'`,
    "dlq replay --id 3b1f0c9a7e5d42a8c6f1 --body fixed.json",
    "dlq replay --cause 9f2c41ab --transform fix.ts --dry-run",
  );
}

function rateFlag(text: string): number {
  if (/^\d*\.?\d+$/.test(text) && Number(text) > 0) return Number(text);
  throw new InvalidArgumentError("It must be a number of dead letters per second, such as 200 or 0.5.");
}

async function readBody(file: string): Promise<Buffer> {
  try {
    return await (file === "-" ? buffer(process.stdin) : readFile(file));
  } catch (error) {
    if (/^\s*[{[]/.test(file))
      throw new ConfigError("--body takes the path of a file, or - for standard input.");
    throw new ConfigError(`Cannot read the file after --body: ${errorMessage(error)}`);
  }
}

async function loadTransform(file: string): Promise<Transform> {
  if (!statSync(file, { throwIfNoEntry: false })?.isFile())
    throw new ConfigError(
      `--transform takes the path of a JavaScript or TypeScript file, and there is none at ${file}.`,
    );
  const { importSource } = await import("../../../room/import-source.js");
  const exported = await importSource(resolve(file), (warning) => note(`warning: ${warning}`, "yellow"));
  if (typeof exported.default === "function") return exported.default as Transform;
  throw new ConfigError(
    `${file} must export a function as its default. Write \`export default (payload, letter) => …\`.`,
  );
}

function dryRunLines(
  command: Command,
  ending: Ending<DryRunResult>,
  causes: readonly CauseForecast[],
): string[] {
  const { selected, wouldPass, wouldFail } = ending.result;
  const tried = ending.wasStopped ? `stopped after ${number(wouldPass + wouldFail)} of ` : "of ";
  const flags = givenFlags(command, "all", "rate", "patch", "body", "transform", "restart");
  const isMany = wouldPass > A_FEW;
  const next = nextCommand(command, "dlq replay", isMany ? { ...flags, limit: A_FEW } : flags);
  return [
    paint(
      "bold",
      `Dry run ${tried}${count(selected, "dead letter")}: ${verdict(ending.result, "would pass", "would fail")}`,
    ),
    ...causeLines(causes, "would pass", "would fail"),
    "",
    ...wrap(
      "Nothing was changed. Only decoding, validation and routing were checked: no handler ran, so " +
        "a dry run cannot know whether a handler will succeed.",
      0,
    ),
    ...(wouldPass > 0 ? ["", isMany ? "Try a few first:" : "To replay:", `  ${paint("cyan", next)}`] : []),
  ];
}

function replayLines(
  queue: string,
  ending: Ending<ReplayResult>,
  causes: readonly CauseForecast[],
): string[] {
  const { replayed, skipped } = ending.result;
  const unfit = causes.reduce((sum, { wouldFail }) => sum + wouldFail, 0);
  const lines = [paint("bold", `Replayed ${count(replayed, "dead letter")} to queue "${printable(queue)}".`)];
  if (ending.wasStopped) {
    const left = ending.left === undefined ? "" : ` with ${count(ending.left, "dead letter")} to go`;
    lines.push(paint("yellow", `Stopped${left}. The rest are still dead letters.`));
  }
  if (skipped > unfit)
    lines.push(`Skipped ${number(skipped - unfit)} that someone else replayed or discarded meanwhile.`);
  if (unfit === 0) return lines;
  const onlyDamaged = causes.every(({ cause, wouldFail }) => wouldFail === 0 || cause === DAMAGED_CAUSE);
  const why = onlyDamaged ? `${unfit === 1 ? "is" : "are"} damaged` : "the edit did not fix";
  return [
    ...lines,
    paint(
      "yellow",
      `Skipped ${number(unfit)} that ${why}. Nothing about ${unfit === 1 ? "it" : "them"} has changed.`,
    ),
    ...causeLines(
      causes.filter(({ wouldFail }) => wouldFail > 0),
      "fixed",
      "skipped",
    ),
  ];
}

function causeLines(causes: readonly CauseForecast[], pass: string, fail: string): string[] {
  const shown = process.stdout.isTTY ? causes.slice(0, CAUSES_LISTED) : causes;
  const lines = shown.flatMap((cause) => {
    const others = cause.failures.slice(FAILURES_LISTED).reduce((sum, each) => sum + each.count, 0);
    const isSame =
      cause.wouldPass === 0 && cause.failures.length === 1 && cause.failures[0]?.error === cause.error;
    return [
      "",
      `cause ${printable(cause.cause)} (${cause.reason}): ${verdict(cause, pass, fail)}`,
      ...(isSame ? [] : wrap(`was: ${cause.error}`, 2, 1).map((line) => paint("dim", line))),
      ...cause.failures
        .slice(0, FAILURES_LISTED)
        .flatMap(({ count: letters, reason, error, id }) => [
          `  ${number(letters)} ${reason === cause.reason ? "still" : "now"} ${reason}, such as ${printable(id)}:`,
          ...wrap(error, 4, 2),
        ]),
      ...(others > 0 ? [`  ${number(others)} in other ways`] : []),
    ];
  });
  const more = `${count(causes.length - shown.length, "more cause")}. Pipe this to less to see all.`;
  return shown.length < causes.length ? [...lines, "", more] : lines;
}
