// A schedule for worker processes. Each send has its sender's pid, which tells a second send from a redelivery.
import { appendFileSync } from "node:fs";
import { handler, message, schedule } from "postroom";
import { z } from "zod";

const Tick = message("TICK", z.object({ at: z.number(), sender: z.number() }));
const note = (fields) => appendFileSync("journal", `${JSON.stringify(fields)}\n`);

export const tick = schedule(Tick, {
  name: "tick",
  cron: "* * * * * *",
  payload(at) {
    note({ event: "due", at: at.getTime(), sender: process.pid });
    if (process.env.CRASH) process.kill(process.pid, "SIGKILL");
    return { at: at.getTime(), sender: process.pid };
  },
});

export const run = handler(Tick, { name: "run", handle: (m, { id }) => note({ event: "end", id, ...m }) });
