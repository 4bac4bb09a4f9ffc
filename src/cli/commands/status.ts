import type { Command } from "commander";
import type { Status } from "../../room/postroom.js";
import type { Room } from "../../room/room.js";
import { type CommonFlags, withExamples } from "../flags.js";
import { noteIfLocal, withRoom } from "../open-room.js";
import { print, printJson } from "../output/print.js";
import { table } from "../output/table.js";
import { duration, number } from "../output/words.js";

const FIGURES = [
  ["waiting", "waiting", number],
  ["active", "active", number],
  ["delayed", "delayed", number],
  ["oldest", "oldestAgeMs", duration],
  ["dead", "dead", number],
] as const;

export function addStatusCommand(program: Command): void {
  const command = program
    .command("status")
    .summary("show the depth of a queue")
    .description("Show the depth of a queue. Waiting counts all that is not yet settled. --queue may repeat.")
    .action(async () => {
      await withRoom(command, (room) => showStatus(command, room), { manyQueues: true });
    });
  withExamples(command, "status --queue orders --json");
}

async function showStatus(command: Command, room: Room): Promise<void> {
  const flags = command.optsWithGlobals<CommonFlags>();
  const statuses = await Promise.all((flags.queue ?? [room.queue]).map((queue) => room.status({ queue })));
  if (flags.json) for (const status of statuses) await printJson(status);
  else await print(describe(statuses).join("\n"));
  if (statuses.every(({ waiting, dead }) => waiting + dead === 0)) noteIfLocal(command, room);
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
