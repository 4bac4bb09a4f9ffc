// Sets the clock to each of `times` in turn, starts a worker, and prints the ids that its schedules send.
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { createPostroom, handler, message, schedule } from "postroom";
import { z } from "zod";

const { times, schedules, ...options } = JSON.parse(process.argv[2]);
let offset = 0;
globalThis.Date = class extends Date {
  constructor(...parts) {
    super(...(parts.length > 0 ? parts : [Date.now()]));
  }
  static now() {
    return super.now() + offset;
  }
};

const Tick = message("TICK", z.object({}));
const handled = [];
const due = new Set();
const payloadOf = (name) => (at) => {
  due.add(`${name}@${at.toISOString()}`);
  return {};
};
const handlers = [
  handler(Tick, { name: "note", handle: (_, ctx) => void handled.push(ctx.id) }),
  schedules.map((one) => schedule(Tick, { ...one, payload: payloadOf(one.name) })),
];

for (const time of times) {
  offset += Date.parse(time) - Date.now();
  const before = handled.length;
  const room = createPostroom({ ...options, handlers });
  await room.work();
  await nextTurn();
  while (handled.length < due.size) await sleep(20);
  await room.close();
  console.log(JSON.stringify(handled.slice(before).sort()));
}
