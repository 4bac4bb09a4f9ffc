// Limits that would take hours on a real clock.
import { pino } from "pino";
import { handler, message, throttle } from "postroom";
import { expect, test } from "vitest";
import { z } from "zod";
import { Registry } from "../../src/registry/registry.js";
import { dispatchSettings } from "../../src/registry/settings.js";
import { RunningWorker } from "../../src/worker/worker.js";
import { Broker } from "./broker.js";
import { Clock } from "./clock.js";

const Job = message("JOB", z.object({}));
const HOUR = 3_600_000;

/** Three workers that share one throttle, and the times at which its step started. */
async function withWorkers(rate, use) {
  const clock = new Clock();
  const restore = clock.install(1);
  const broker = new Broker(clock, 2);
  const starts = [];
  const step = handler(Job, {
    name: "call",
    throttle: throttle("api", rate),
    handle: () => starts.push(clock.now),
  });
  const registry = await Registry.build([step], dispatchSettings({}), "work");
  const settings = {
    queues: ["main"],
    grace: 1000,
    concurrency: 32,
    lease: 20_000,
    log: pino({ level: "silent" }),
  };
  try {
    for (let count = 0; count < 3; count++)
      void new RunningWorker({ ...settings, transport: broker.transport({}) }, registry).start();
    const send = (count: number) => {
      for (let n = 0; n < count; n++) broker.add("main", { type: "JOB", key: null, headers: [], body: "{}" });
    };
    const handled = (ms: number) => clock.runUntil(() => starts.length === broker.messages.length, ms);
    await use({ clock, broker, starts, send, handled });
  } finally {
    restore();
  }
}

const expectWithin = (starts: number[], { max, per }) =>
  expect(starts.filter((at, n) => n >= max && at - starts[n - max] < per)).toEqual([]);

test.each([
  [{ max: 1, per: 60_000 }, 20],
  [{ max: 100, per: 60_000 }, 800],
  [{ max: 10, per: 1000 }, 600],
  [{ max: 1000, per: 1000 }, 5000],
])("a backlog under %j runs at 0.9 of it, with few hand-backs", (rate, count) =>
  withWorkers(rate, async ({ broker, starts, send, handled }) => {
    send(count);
    expect(await handled(HOUR)).toBe(true);
    expectWithin(starts, rate);
    const windows = (starts.at(-1) - starts[rate.max - 1]) / rate.per;
    expect((count - rate.max) / windows / rate.max).toBeGreaterThanOrEqual(0.9);
    expect(
      broker.messages.flatMap(({ deliveries }) => deliveries.slice(1)).length / count,
    ).toBeLessThanOrEqual(2);
  }),
);

test("an idle hour is not made up for", () => {
  const rate = { max: 5, per: 1000 };
  return withWorkers(rate, async ({ clock, starts, send, handled }) => {
    send(10);
    await clock.runUntil(() => false, HOUR);
    send(50);
    expect(await handled(HOUR)).toBe(true);
    expectWithin(starts, rate);
  });
});

test("steps wait while the shared counter cannot be reached", () =>
  withWorkers({ max: 5, per: 1000 }, async ({ broker, starts, send, handled }) => {
    broker.outageUntil.state = 60_000;
    send(20);
    expect(await handled(HOUR)).toBe(true);
    expect(starts[0]).toBeGreaterThan(60_000);
  }));
