import { openSync, writeSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { handler, listener, message, PermanentError } from "postroom";
import { z } from "zod";

/** The first `failures` attempts of a step fail. */
const Plan = z.object({ ms: z.number(), failures: z.number(), fate: z.string().optional() });
const Drill = message("DRILL", z.object({ n: z.number(), apply: Plan, audit: Plan.optional() }));

const ATTEMPTS = 4;
const options = { retry: { attempts: ATTEMPTS, delay: 20, factor: 2 } };

// One write for each line, straight to the kernel, so that a SIGKILL loses none.
const journal = openSync("journal.jsonl", "a");

async function follow(n, { ms, failures, fate }, { step, attempt }) {
  const note = (event) => writeSync(journal, `${JSON.stringify([event, n, step, process.pid])}\n`);
  note("start");
  await sleep(ms);
  if (fate === "exit") process.exit(70);
  if (fate === "reject") {
    note("gave-up");
    throw new PermanentError("The drill rejects this one.");
  }
  if (attempt <= failures) {
    note(attempt < ATTEMPTS ? "failed" : "gave-up");
    throw new Error("The drill fails this attempt.");
  }
  note("ok");
}

export const apply = handler(Drill, {
  ...options,
  name: "apply",
  handle: (m, ctx) => follow(m.n, m.apply, ctx),
});

export const audit = listener(Drill, {
  ...options,
  name: "audit",
  canHandle: (m) => m.audit !== undefined,
  handle: (m, ctx) => follow(m.n, m.audit, ctx),
});
