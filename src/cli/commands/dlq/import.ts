import type { Command } from "commander";
import { ConfigError } from "../../../base/config-error.js";
import { errorMessage } from "../../../base/describe-error.js";
import { printable } from "../../../base/printable.js";
import { checkedLetter } from "../../../dead-letters/check-letter.js";
import type { Letter } from "../../../records/letter.js";
import type { Room } from "../../../room/room.js";
import { once, withExamples } from "../../flags.js";
import { Input } from "../../input/input.js";
import { describePlace, readItems } from "../../input/items.js";
import { warnIfUnlisted, withRoom } from "../../open-room.js";
import { note, paint, print, printJson } from "../../output/print.js";
import { ProgressBar } from "../../output/progress-bar.js";
import { count, number } from "../../output/words.js";
import { longRun } from "./long-run.js";
import { nextCommand } from "./next-command.js";
import { say, wantsJson } from "./wording.js";

/** A dead letter may hold two copies (current and original) of a body that was too large for a worker. */
const LIMITS = { bodyBytes: 2 ** 29, depth: 64 };
const PROBLEMS_LISTED = 10;

export function addImportCommand(dlq: Command): void {
  const command = dlq
    .command("import")
    .summary("import dead letters from a dlq export, or BullMQ's failed jobs")
    .description(
      "Import the output of dlq export, from any queue or transport, as dead letters of this queue. " +
        "Nothing is imported if any item is invalid. Dead letters that already exist are skipped.",
    )
    .option("--file <file>", "JSON Lines; - is standard input", once(String))
    .option(
      "--failed-jobs",
      "copy the failed jobs of this BullMQ queue instead; they stay, and none is copied twice",
    )
    .action(async ({ file, failedJobs }: { file?: string; failedJobs?: boolean }) => {
      if (file === undefined && !failedJobs)
        throw new ConfigError("Say what to import: give --file FILE, or --failed-jobs.");
      if (file !== undefined && failedJobs) throw new ConfigError("Give --file or --failed-jobs, not both.");
      await withRoom(command, (room) =>
        file === undefined ? importJobs(command, room) : importFile(command, room, file),
      );
    });
  withExamples(
    command,
    "dlq import --file letters.jsonl --url redis://localhost:6379",
    "dlq import --failed-jobs --queue emails --url redis://localhost:6379",
  );
}

async function importJobs(command: Command, room: Room): Promise<void> {
  const { importFailedJobs } = await import("../../../operations/failed-jobs.js");
  const result = await importFailedJobs(room.waiting(room.queue));
  const queue = `queue "${printable(room.queue)}"`;
  if (wantsJson(command)) await printJson(result);
  else if (result.imported === 0) await print(`Imported 0 failed jobs: ${queue} has none that are new.`);
  else {
    await print(
      `Imported ${count(result.imported, "failed job")} into the dead letters of ${queue}. The jobs stay in BullMQ.`,
    );
    await print(`  ${paint("cyan", nextCommand(command, "dlq summary"))}`);
  }
  if (result.imported === 0) await warnIfUnlisted(room);
}

async function importFile(command: Command, room: Room, file: string): Promise<void> {
  const input = await Input.open(file);
  try {
    const total = await checkAll(input);
    const { result, left, wasStopped } = await longRun("Importing", room.log, ({ signal, onProgress }) =>
      room.deadLetters().import(lettersIn(input, signal, (done) => onProgress?.({ done, total }))),
    );
    const known = total - (left ?? total) - result.imported;
    const done = `Imported ${count(result.imported, "dead letter")} into queue "${printable(room.queue)}".`;
    if (wantsJson(command)) await printJson(result);
    else
      await print(
        known > 0 ? `${done} ${number(known)} ${known === 1 ? "was" : "were"} there already.` : done,
      );
    if (wasStopped) await say(command, "Stopped. Run the same command to continue.");
  } finally {
    await input.close();
  }
}

/** Returns the number of dead letters. If any item is invalid, it prints the problems and throws. */
async function checkAll(input: Input): Promise<number> {
  const bar = new ProgressBar("Checking");
  let [letters, problems] = [0, 0];
  for await (const item of readItems(input, LIMITS)) {
    bar.update(input.position, input.size);
    try {
      if ("problem" in item) throw new Error(item.problem);
      checkedLetter(item.value, "It");
      letters++;
    } catch (error) {
      bar.clear();
      if (++problems <= PROBLEMS_LISTED)
        note(`${input.name}, ${describePlace(item)}: ${errorMessage(error)}`);
    }
  }
  bar.clear();
  if (problems === 0) return letters;
  throw new Error(
    `${input.name} has ${count(problems, "item")} that cannot be imported. Nothing was imported.`,
  );
}

async function* lettersIn(
  input: Input,
  signal: AbortSignal | undefined,
  onRead: (count: number) => void,
): AsyncGenerator<Letter> {
  let read = 0;
  for await (const item of readItems(input, LIMITS)) {
    if (signal?.aborted) return;
    yield checkedLetter("problem" in item ? undefined : item.value, `The item at ${describePlace(item)}`);
    onRead(++read);
  }
}
