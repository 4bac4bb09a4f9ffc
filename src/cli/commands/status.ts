import type { Command } from "commander";
import { ConfigError } from "../../base/config-error.js";
import { errorMessage } from "../../base/describe-error.js";
import { printable } from "../../base/printable.js";
import { hidePasswords } from "../../base/secrets.js";
import { readStatuses } from "../../operations/statuses.js";
import type { Status } from "../../room/postroom.js";
import type { Room } from "../../room/room.js";
import { type CommonFlags, withExamples } from "../flags.js";
import { noteIfLocal, withRoom } from "../open-room.js";
import { note, print, printJson } from "../output/print.js";
import { table } from "../output/table.js";
import { count, duration, number } from "../output/words.js";
import { nextCommand } from "./dlq/next-command.js";
import { say } from "./dlq/wording.js";

interface Flags extends CommonFlags {
  readonly all?: boolean;
}

/** A running relay moves a row much sooner than this, so an older row triggers a warning. */
const LATE_MS = 10_000;

const FIGURES = [
  ["waiting", "waiting", number],
  ["active", "active", number],
  ["delayed", "delayed", number],
  ["oldest", "oldestAgeMs", duration],
  ["outbox", "outbox", number],
  ["outbox lag", "outboxLagMs", duration],
  ["dead", "dead", number],
  ["workers", "workers", number],
] as const;

export function addStatusCommand(program: Command): void {
  const command = program
    .command("status")
    .summary("show the depth and the workers of a queue")
    .description(
      "Show the depth and the live workers of a queue. Waiting includes delayed, retrying and running messages. --queue may repeat.",
    )
    .option("--all", "every queue that the store knows; on Kafka, those of the group")
    .action(async () => {
      const { all, queue } = command.optsWithGlobals<Flags>();
      if (all && queue) throw new ConfigError("Give --all or --queue, not both.");
      await withRoom(command, (room) => showStatus(command, room), { manyQueues: true });
    });
  withExamples(command, "status --all", "status --queue orders --json");
}

async function showStatus(command: Command, room: Room): Promise<void> {
  const flags = command.optsWithGlobals<Flags>();
  const queues = flags.all ? await room.queues() : (flags.queue ?? [room.queue]);
  const { statuses, unreadable } = await readStatuses(room, queues);
  if (!flags.all && unreadable[0]) throw unreadable[0].error;
  for (const { queue, error } of unreadable)
    note(`The queue "${printable(queue)}" cannot be read: ${hidePasswords(errorMessage(error))}`, "red");

  if (queues.length === 0) await say(command, noQueues(room));
  else if (flags.json) for (const status of statuses) await printJson(status);
  else if (statuses.length > 0)
    await print([...describe(statuses), ...(await describeThrottles(room, statuses))].join("\n"));

  for (const status of statuses)
    if (status.waiting > 0 && status.workers === 0) note(noWorker(command, status), "yellow");
  for (const warning of statuses.flatMap((status) => outboxWarnings(command, status)))
    note(warning, "yellow");
  if (unreadable.length > 0)
    throw new Error(`${number(unreadable.length)} of ${count(queues.length, "queue")} could not be read.`);
  if (statuses.every(({ waiting, dead, outbox = 0 }) => waiting + dead + outbox === 0))
    noteIfLocal(command, room);
}

function noQueues({ url }: Room): string {
  return url.startsWith("kafka")
    ? "The URL's group reads no topic yet. Check its group=, or name a topic with --queue."
    : "There are no queues yet.";
}

function noWorker(command: Command, { queue, waiting, active = 0 }: Status): string {
  const warning = `warning: queue "${queue}" has ${count(waiting, "message")} waiting and no worker.`;
  return active > 0
    ? `${warning} Some are claimed, by a worker that has died or by one that is not counted: 1.0.0's, or BullMQ's own.`
    : `${warning} Start one with: ${nextCommand(command, "worker", { queue })}`;
}

function outboxWarnings(
  command: Command,
  { queue, outboxLagMs = 0, otherDestinations = [] }: Status,
): string[] {
  const warnings = otherDestinations.map(
    ({ destination, rows, lagMs }) =>
      `warning: the outbox holds ${count(rows, "row")} for queue "${queue}" of another destination, ${destination}, ` +
      `the oldest for ${duration(lagMs)}. Only a relay with that broker's URL or destination name moves them.`,
  );
  if (outboxLagMs < LATE_MS) return warnings;
  const late = `warning: rows for queue "${queue}" have been in the outbox for ${duration(outboxLagMs)}.`;
  const relay = nextCommand(command, "relay", { queue: undefined });
  return [`${late} If no worker has the outbox, start: ${relay}`, ...warnings];
}

async function describeThrottles(room: Room, statuses: readonly Status[]): Promise<string[]> {
  const worked = statuses.flatMap(({ queue, waiting, workers }) => (waiting > 0 && workers ? queue : []));
  const backlogs = worked.length === 0 ? [] : await room.throttleBacklogs(...worked);
  if (backlogs.length === 0) return [];
  const columns = [
    { title: "throttle" },
    { title: "held by workers", alignRight: true },
    { title: "booked ahead", alignRight: true },
  ];
  const rows = backlogs.map(({ name, parked, backlogMs }) => [
    name,
    number(parked),
    backlogMs > 0 ? duration(backlogMs) : "-",
  ]);
  return ["", ...table(columns, rows)];
}

function describe(statuses: readonly Status[]): string[] {
  const known = FIGURES.filter(([, field]) => statuses.some((status) => status[field] !== undefined));
  return table(
    [{ title: "queue" }, ...known.map(([title]) => ({ title, alignRight: true }))],
    statuses.map((status) => [
      status.queue,
      ...known.map(([, field, show]) => (status[field] === undefined ? "-" : show(status[field]))),
    ]),
  );
}
