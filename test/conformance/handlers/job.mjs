// What worker processes run. Each job says in its payload how to behave, and leaves notes in a journal.
import { appendFileSync, existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { handler, message } from "postroom";
import { z } from "zod";

const Job = message("JOB", z.looseObject({ n: z.number() }));

export const run = handler(Job, {
  name: "run",
  async handle({ n, ms = 0, failures = 0, exits, holds, freezes }, { key, attempt, signal }) {
    const note = (event) =>
      appendFileSync("journal", `${JSON.stringify({ event, n, key, attempt, pid: process.pid })}\n`);
    note("start");
    signal.addEventListener("abort", () => note("abort"));
    if (exits) process.exit(70);
    if (freezes && process.env.FREEZE) {
      // From the inside, so that it cannot fall in the middle of a write to the queue.
      process.kill(process.pid, "SIGSTOP");
      delete process.env.FREEZE;
    }
    while (holds && !existsSync("released")) await sleep(20, undefined, { signal });
    await sleep(ms);
    if (attempt <= failures) throw new Error("A passing fault.");
    note("end");
  },
});

export const bulk = handler(Job, {
  name: "bulk",
  canHandle: ({ batched }) => batched,
  batch: {
    size: 20,
    wait: 100,
    handle(items) {
      if (items.some(({ payload }) => payload.exits)) process.exit(70);
      for (const { payload } of items)
        appendFileSync("journal", `${JSON.stringify({ event: "end", n: payload.n })}\n`);
    },
  },
});
