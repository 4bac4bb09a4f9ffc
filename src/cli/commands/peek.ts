import { type Command, Option } from "commander";
import { printable } from "../../base/printable.js";
import { peek, PEEK_LIMIT, type PeekedMessage } from "../../operations/peek.js";
import type { Room } from "../../room/room.js";
import { once, repeated, wholeNumberFlag, withExamples } from "../flags.js";
import { existingQueue, noteIfLocal, warnIfUnlisted, withRoom } from "../open-room.js";
import { note, printJson } from "../output/print.js";
import { ProgressBar } from "../output/progress-bar.js";
import { type Column, StreamedTable } from "../output/table.js";
import { count, number } from "../output/words.js";
import { REVEAL } from "./dlq/list.js";
import { keepHeapSmall } from "./dlq/long-run.js";
import { selectionOf } from "./dlq/selection-flags.js";
import { say, time, wantsJson } from "./dlq/wording.js";

const COLUMNS: readonly Column[] = [
  { title: "message id" },
  { title: "type", shrinks: true },
  { title: "key", shrinks: true },
  { title: "state" },
  { title: "attempts", alignRight: true },
  { title: "due (UTC)" },
  { title: "payload", shrinks: true },
];

export function addPeekCommand(program: Command): void {
  const command = program
    .command("peek")
    .summary("list the messages that wait in a queue")
    .description(
      "List the messages that wait, are delayed or await a retry, roughly in the order that they will run. It " +
        "changes nothing. Without a handlers folder the redact paths are unknown, so bodies are hidden.",
    )
    .addOption(new Option("--type <name>", "of this message type; may repeat").argParser(repeated))
    .option("--grep <text>", "with this text in the body, key, headers or message id", once(String))
    .option("--where <filter>", "whose payload matches this MongoDB query", once(String))
    .option("--limit <n>", `only the first n (default: ${PEEK_LIMIT})`, once(wholeNumberFlag(1)))
    .option(...REVEAL)
    .action(async () => {
      const selection = selectionOf(command);
      keepHeapSmall();
      await withRoom(command, (room) => listMessages(command, room, selection));
    });
  withExamples(
    command,
    "peek",
    "peek --type UI_UPDATE --limit 100",
    `peek --where '{"TransactionId":"t-1"}' --json`,
  );
}

async function listMessages(
  command: Command,
  room: Room,
  { type, grep, where, limit }: ReturnType<typeof selectionOf>,
): Promise<void> {
  const { reveal } = command.opts<{ reveal?: boolean }>();
  const isJson = wantsJson(command);
  const bar = new ProgressBar("Searching");
  const table = new StreamedTable(COLUMNS);
  let [listed, read, waiting, isHidden] = [0, 0, 0, false];
  const onProgress = ({ done, total }: { done: number; total: number }): void => {
    [read, waiting] = [done, total];
    bar.update(done, total, () => `${number(done)} of ${number(total)}, ${number(listed)} found`);
  };
  // The user could add --reveal anyway, so a search may match masked values too, as in `dlq list`.
  const options = { type, grep, where, limit, reveal, blind: false, onProgress };
  try {
    for await (const message of peek(existingQueue(room), options)) {
      bar.clear();
      await (isJson ? printJson(toJson(message)) : table.add(toRow(message)));
      listed++;
      isHidden ||= message.hidden;
    }
  } finally {
    bar.clear();
  }
  await table.end();

  const queue = `queue "${printable(room.queue)}"`;
  if (listed === 0 && read > 0)
    await say(command, `No match among the ${count(read, "message")} in ${queue}.`);
  else if (listed === 0) {
    await say(command, `No message waits in ${queue}.`);
    await warnIfUnlisted(room);
    noteIfLocal(command, room);
  } else if (limit === undefined && listed === PEEK_LIMIT && waiting > listed) {
    note(
      `These are the first ${listed}; ${queue} holds ${number(waiting)}. For more, add --limit.`,
      "yellow",
    );
  }
  if (isHidden) {
    note(
      "Bodies are hidden, since only the handlers folder says what to mask. Add --handlers DIR, or --reveal.",
      "yellow",
    );
  }
}

function toJson({
  messageId,
  type,
  key,
  headers,
  body,
  bodyBase64,
  attempts,
  dueAt,
}: PeekedMessage): unknown {
  return { messageId, type, key, headers, body, bodyBase64, attempts, dueAt };
}

function toRow(message: PeekedMessage): string[] {
  const { messageId, type, key, state, throttles, attempts, dueAt, payload, body, bodyBase64 } = message;
  return [
    messageId,
    type ?? "-",
    key ?? "-",
    throttles.length > 0 && state !== "active" ? `throttled by ${throttles.join(", ")}` : state,
    number(attempts),
    dueAt === null ? "-" : time(dueAt),
    payload ?? body ?? (bodyBase64 === undefined ? "(no body)" : `(base64) ${bodyBase64}`),
  ];
}
