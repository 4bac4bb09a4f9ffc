// Throttles where they meet middleware and a message's other steps, on a virtual clock.
import { pino } from "pino";
import { listener, message, middleware, throttle } from "postroom";
import { describe, expect, onTestFinished, test } from "vitest";
import { z } from "zod";
import { Registry } from "../../src/registry/registry.js";
import { dispatchSettings } from "../../src/registry/settings.js";
import { RunningWorker } from "../../src/worker/worker.js";
import { Broker } from "../simulation/broker.js";
import { Clock } from "../simulation/clock.js";

const Job = message("JOB", z.object({ n: z.number() }));
const MINUTE = 60_000;
const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

/** Gives one worker `count` messages, and `runUntil` two hours at most. */
async function work(definitions, count: number, attempts = 1) {
  const clock = new Clock();
  onTestFinished(clock.install(1));
  const broker = new Broker(clock, 2);
  const letters = [];
  const settings = dispatchSettings({ retry: { attempts }, timeout: 60 * MINUTE });
  const worker = new RunningWorker(
    {
      transport: broker.transport({}),
      queues: ["main"],
      log: pino({ level: "silent" }),
      onDead: ({ error }) => letters.push(error.message),
      concurrency: 32,
      lease: 20_000,
      grace: 1000,
    },
    await Registry.build(definitions, settings, "work"),
  );
  void worker.start();
  for (let n = 0; n < count; n++)
    broker.add("main", { type: "JOB", key: null, headers: [], body: JSON.stringify({ n }) });
  return { letters, runUntil: (done) => clock.runUntil(done, 120 * MINUTE) };
}

test.each([
  [{ max: 1, per: MINUTE }, 40],
  [{ max: 1, per: 300 }, 6],
  [{ max: 10, per: 1000 }, 200],
])("two steps of a message that share %j use 0.9 of it", async (rate, count) => {
  const starts = [];
  const api = throttle("api", rate);
  const step = (name) => listener(Job, { name, throttle: api, handle: () => starts.push(Date.now()) });
  const { runUntil } = await work([step("a"), step("b")], count);
  expect(await runUntil(() => starts.length === 2 * count)).toBe(true);
  const windows = (starts.at(-1) - starts[rate.max - 1]) / rate.per;
  expect((starts.length - rate.max) / windows / rate.max).toBeGreaterThanOrEqual(0.9);
});

test("a middleware's second next() that gets no permit wastes none", async () => {
  const starts = [];
  const step = listener(Job, {
    name: "call",
    throttle: throttle("api", { max: 1, per: MINUTE }),
    handle: () => Promise.reject(new Error(`failure ${starts.push(Date.now())}`)),
  });
  const { runUntil } = await work([middleware((_ctx, next) => next().catch(next)), step], 1, 2);
  expect(await runUntil(() => starts.length === 2)).toBe(true);
  expect(starts[1] - starts[0]).toBeLessThan(1.1 * MINUTE);
});

describe.each([
  ["handle", (call) => ({ handle: ({ n }) => call(n) })],
  ["batch", (call) => ({ batch: { size: 1, wait: 0, handle: ([{ payload }]) => call(payload.n) } })],
])("a throttled %s", (_, calling) => {
  const step = (call) =>
    listener(Job, { name: "call", throttle: throttle("api", { max: 1, per: MINUTE }), ...calling(call) });
  /** The first message's permit goes stale here, and the second takes its place. */
  const slowOnce = () => {
    let calls = 0;
    return middleware(async (_ctx, next) => {
      if (calls++ === 0) await sleep(1.5 * MINUTE);
      await next();
    });
  };
  const retrying = middleware((_ctx, next) => next().catch(() => sleep(3 * MINUTE).then(next)));

  test.each([
    [
      "wraps errors",
      middleware((_ctx, next) => next().catch((cause) => Promise.reject(new Error("", { cause })))),
    ],
    ["swallows errors", middleware((_ctx, next) => next().catch(() => {}))],
    ["calls next() again", retrying],
  ])("runs once and spends no attempt on a wait, under a middleware that %s", async (_name, outer) => {
    const calls = [];
    const { runUntil, letters } = await work([outer, slowOnce(), step((n) => calls.push(n))], 3);
    await runUntil(() => false);
    expect([calls.sort(), letters]).toEqual([[0, 1, 2], []]);
  });

  test("that fails spends an attempt, though a middleware's second next() gets no permit", async () => {
    let calls = 0;
    const again = middleware((_ctx, next) => next().catch(next));
    const failing = step(() => Promise.reject(new Error(`failure ${++calls}`)));
    const { runUntil, letters } = await work([again, failing], 1, 3);
    await runUntil(() => letters.length > 0);
    expect(letters).toEqual(["failure 3"]);
  });
});
