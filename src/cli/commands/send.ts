import { type Command, InvalidArgumentError } from "commander";
import { ConfigError } from "../../base/config-error.js";
import { parseDuration } from "../../base/duration.js";
import { parseMoment } from "../../base/moment.js";
import { printable } from "../../base/printable.js";
import { warnOnce } from "../../base/warn-once.js";
import { parseText } from "../../decode/body.js";
import { checkAt, checkDelay, timingOf } from "../../sending/outgoing.js";
import { NO_HEADERS, type Bytes } from "../../records/record.js";
import type { Room } from "../../room/room.js";
import { type CommonFlags, durationFlag, once, withExamples } from "../flags.js";
import { Input } from "../input/input.js";
import { type Item, readItems } from "../input/items.js";
import { type Line, readLines } from "../input/lines.js";
import { sendFile } from "../input/send-file.js";
import { type Routed, type Sending, toRecord } from "../input/to-record.js";
import { withRoom } from "../open-room.js";
import { note, print, printJson } from "../output/print.js";
import { count } from "../output/words.js";

interface Flags extends CommonFlags {
  readonly file?: string;
  readonly type?: string;
  readonly raw?: boolean;
  readonly key?: string;
  readonly delay?: number;
  readonly at?: Date;
  readonly encoding?: string;
}

/** How many messages went to each queue. */
type Sent = ReadonlyMap<string, number>;

export function addSendCommand(program: Command): void {
  const command = program
    .command("send")
    .summary("send a payload, or a file of messages")
    .description(
      "Send one payload, or a file of JSON Lines, a JSON array or one object. A file's items are envelopes, " +
        "or bare payloads with --type. Nothing is sent if any item is invalid.",
    )
    .argument("[type]", "the message type's name")
    .argument("[json]", "the payload")
    .option("--file <file>", "the file to send; - is standard input", once(String))
    .option("--type <name>", "the file's items are bare payloads of this type", once(String))
    .option("--raw", "send each line that is not blank, untouched and unchecked")
    .option("--key <key>", "the ordering key of every message (default: the type's key)", once(String))
    .option(
      "--delay <duration>",
      "how long before they are due, such as 30s (default: none)",
      once(durationFlag),
    )
    .option(
      "--at <time>",
      "when they are due, such as 2027-01-31T09:00:00Z, in place of --delay",
      once(timeFlag),
    )
    .option("--encoding <name>", "the file's code page, such as windows-1252 (default: UTF-8 or UTF-16)")
    .action(async (type: string | undefined, json: string | undefined) => {
      const given = command.optsWithGlobals<Flags>();
      checkUsage(type, json, given);
      const flags = { ...given, type: type ?? given.type };
      const sent = await withRoom(command, (room) =>
        flags.file === undefined ? sendOne(room, json ?? "", flags) : sendMany(room, flags.file, flags),
      );
      await report(sent, flags);
    });
  withExamples(
    command,
    `send UI_UPDATE '{"TransactionId":"t-1","StatusValue":12.5}'`,
    "send --file envelopes.jsonl",
    "send --file payloads.json --type UI_UPDATE --encoding windows-1252",
    "send --file - --raw < captured.txt",
  );
}

function timeFlag(text: string): Date {
  // "2h" alone would be read as an age, and so as a time in the past.
  const time = parseDuration(text.trim()) === undefined ? parseMoment(text, Date.now()) : undefined;
  if (time !== undefined) return new Date(time);
  throw new InvalidArgumentError(
    "It must be a time such as 2027-01-31T09:00:00Z or 2027-01-31T09:00+01:00. With no zone it is UTC. " +
      "For a duration, use --delay.",
  );
}

function checkUsage(type: string | undefined, json: string | undefined, flags: Flags): void {
  const problem = [
    flags.file === undefined &&
      json === undefined &&
      "Give a type and a payload (send TYPE JSON), or --file FILE.",
    flags.file !== undefined && json !== undefined && "Give a payload or --file, not both.",
    type !== undefined && flags.type !== undefined && "Give the type once: as an argument, or with --type.",
    (type ?? flags.type)?.trim() === "" && "The type's name is empty.",
    flags.key === "" && "--key is empty. Give a key, or leave the flag out.",
    flags.file === undefined && flags.encoding !== undefined && "--encoding applies only to --file.",
    ...checkDelay(flags.delay, "--delay"),
    ...checkAt(flags.at, "--at"),
    flags.at !== undefined && flags.delay !== undefined && "Give --at or --delay, not both.",
  ].find(Boolean);
  if (problem) throw new ConfigError(problem);
}

async function sendOne(room: Room, json: string, flags: Flags): Promise<Sent> {
  const { queue, record } = flags.raw
    ? rawRecord(room, json, flags)
    : await toRecord(
        parseText(json, room.settings.limits.depth, "The payload"),
        await sendingOf(room, flags),
      );
  await room.sender(queue).send([record]);
  return new Map([[queue, 1]]);
}

async function sendMany(room: Room, file: string, flags: Flags): Promise<Sent> {
  // First, so that a wrong type is refused without waiting for a pipe to end.
  const sending = flags.raw ? undefined : await sendingOf(room, flags);
  if (file === "-" && process.stdin.isTTY) note("Reading standard input. End it with Ctrl-D.", "dim");
  const input = await Input.open(file, flags.encoding);
  try {
    return await (sending === undefined
      ? sendFile<Line>(room, {
          input,
          read: () => readLines(input),
          toRecord: ({ bytes }) => rawRecord(room, bytes, flags),
        })
      : sendFile<Item>(room, {
          input,
          read: () => readItems(input, room.settings.limits),
          toRecord: (item) => toRecord(item, sending),
        }));
  } finally {
    await input.close();
  }
}

async function sendingOf(room: Room, { type, queue, key, delay, at }: Flags): Promise<Sending> {
  const { decoder } = await room.registry("send");
  return {
    decoder,
    settings: room.settings,
    type: type === undefined ? undefined : decoder.named(type),
    queue: room.queue,
    insistsOnQueue: queue !== undefined,
    key,
    delay,
    at,
    warn: warnOnce(room.log),
  };
}

function rawRecord({ queue }: Room, body: Bytes, { type, key, delay, at }: Flags): Routed {
  return { queue, record: { body, key: key ?? null, headers: NO_HEADERS, type, ...timingOf({ delay, at }) } };
}

async function report(sent: Sent, { json }: Flags): Promise<void> {
  if (json) return printJson({ sent: [...sent.values()].reduce((sum, each) => sum + each, 0) });
  if (sent.size === 0) return print("Sent 0 messages: the input holds none.");
  for (const [queue, messages] of sent)
    await print(`Sent ${count(messages, "message")} to queue "${printable(queue)}".`);
}
