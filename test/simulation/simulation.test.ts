import fc from "fast-check";
import { expect, test } from "vitest";
import { scenario, STEPS } from "./scenario.js";
import { simulate } from "./simulate.js";

const numRuns = Number(process.env.SIMULATION_RUNS ?? 1000);
const seed = Number(process.env.SIMULATION_SEED ?? 1);

test(`workers keep every guarantee in ${numRuns} scenarios`, { timeout: 300 * numRuns }, async () => {
  const property = fc.asyncProperty(scenario, async (given) => {
    expect(await simulate(given)).toEqual([]);
  });
  await fc.assert(property, { numRuns, seed });
});

/** A scenario with one worker and nothing special but what is given. Each message is given as its actions. */
function plain({ steps, messages, ...rest }) {
  const forEachStep = (make) => Object.fromEntries(STEPS.map((name) => [name, make(name)]));
  return {
    ...{ seed: 0, workers: 1, concurrency: 4, latency: 1, middleware: "none", validator: "none", events: [] },
    has: { listen: "listen" in steps },
    steps: forEachStep((name) => ({
      attempts: 1,
      canHandle: "none",
      throttle: "none",
      batch: 0,
      ...steps[name],
    })),
    messages: messages.map(({ queue = "main", isSpecial = false, ...actions }) => ({
      ...{ sentAt: 0, key: null, queue, isSpecial },
      actions: forEachStep((name) => actions[name] ?? []),
    })),
    ...rest,
  };
}

// Random scenarios reach these too rarely for a short run.
test.each([
  [
    "a message that waits in a batch does not block the throttle that the batch needs",
    { steps: { last: { throttle: "local" }, listen: { throttle: "local", batch: 2 } }, messages: [{}, {}] },
  ],
  [
    "a message that waits for a full broker does not keep a suspect from its throttle",
    {
      ...{ seed: 1004523502, concurrency: 2, validator: "async", has: { rules: true } },
      steps: { last: { throttle: "local" }, "rules/1": { attempts: 3, sends: true } },
      messages: [{ isSpecial: true, "rules/1": ["defer"] }, {}, { queue: "other", isSpecial: true }],
      events: [
        { at: 19, kind: "refuse state", ms: 50 },
        { at: 100, kind: "lose lease", pick: 6 },
        { at: 5, kind: "refuse sends", ms: 5000 },
      ],
    },
  ],
  [
    "a batch leaves out an item that was taken over while its transaction began",
    {
      ...{ seed: 801636768, latency: 20, middleware: "slow", has: { first: true } },
      steps: { first: { attempts: 2, batch: 2, transaction: true } },
      messages: [
        { queue: "other", isSpecial: true },
        ...[true, false, true, false].map((isSpecial) => ({ isSpecial })),
        { queue: "other", isSpecial: true, first: ["return late"] },
      ],
      events: [
        { at: 107, kind: "stop", ms: 5000, pick: 4 },
        { at: 93, kind: "lose lease", pick: 5 },
      ],
    },
  ],
  [
    "a stop rolls back the transaction of a step that hangs",
    {
      steps: { last: { transaction: true } },
      messages: [{ last: ["hang"] }],
      events: [{ at: 20, kind: "stop", ms: 0, pick: 0 }],
    },
  ],
  [
    "a transaction that commits while a stop aborts its step counts as completed",
    {
      ...{ latency: 20, validator: "sync", steps: { last: { transaction: true } }, messages: [{}] },
      events: [{ at: 50, kind: "stop", ms: 0, pick: 0 }],
    },
  ],
  [
    "what a batch has done holds, though its item gets no slot before a stop",
    {
      ...{ concurrency: 1, steps: { listen: { batch: 5 } } },
      messages: [{ queue: "other", listen: ["return late"] }, {}],
      events: [{ at: 20, kind: "stop", ms: 50, pick: 0 }],
    },
  ],
  [
    "the last item of a failed batch gets a call of its own, when the others were taken over",
    {
      steps: { last: { batch: 2 } },
      messages: [{}, { last: ["return late"] }],
      events: [{ at: 20, kind: "lose lease", ms: 0, pick: 0 }],
    },
  ],
])("%s", async (_name, given) => {
  expect(await simulate(plain(given))).toEqual([]);
});
