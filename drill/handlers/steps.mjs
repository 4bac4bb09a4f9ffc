import { openSync, writeSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { DeferError, handler, listener, message, PermanentError, throttle } from "postroom";
import { z } from "zod";

/** The first `failures` attempts of a step fail. */
const Plan = z.object({ ms: z.number(), failures: z.number(), fate: z.string().optional() });
const Maybe = Plan.optional();
const Drill = message(
  "DRILL",
  z.object({ n: z.number(), apply: Plan, audit: Maybe, call: Maybe, store: Maybe }),
);

const ATTEMPTS = 4;
const options = { retry: { attempts: ATTEMPTS, delay: 20, factor: 2 } };

// One write for each line, straight to the kernel, so that a SIGKILL loses none.
const journal = openSync("journal.jsonl", "a");
const deferred = new Set();

async function follow(n, { ms, failures, fate }, { step, attempt }) {
  const note = (event) => writeSync(journal, `${JSON.stringify([event, n, step, process.pid])}\n`);
  note("start");
  await sleep(ms);
  if (fate === "exit") process.exit(70);
  if (fate === "defer" && !deferred.has(n)) {
    deferred.add(n);
    note("failed");
    throw new DeferError(50, { pauseThrottle: n % 4 === 0 });
  }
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

export const call = listener(Drill, {
  name: "call",
  // A deferral or a wait for the throttle that spent an attempt would make a dead letter.
  retry: { attempts: 1 },
  throttle: throttle("drill", { max: 40, per: 250, localConcurrency: 4 }),
  canHandle: (m) => m.call !== undefined,
  handle: (m, ctx) => follow(m.n, m.call, ctx),
});

export const store = listener(Drill, {
  ...options,
  name: "store",
  canHandle: (m) => m.store !== undefined,
  batch: {
    size: 20,
    wait: 40,
    handle: (items) =>
      Promise.all(items.map(({ payload: m, ctx, fail }) => follow(m.n, m.store, ctx).catch(fail))),
  },
});
