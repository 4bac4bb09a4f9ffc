import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { middleware, throttle } from "postroom";
import { expect, it, vi } from "vitest";
import { Window } from "../../src/throttles/window.js";
import { busiest } from "../conformance/throttles.js";
import { until } from "../support/wait.js";
import { Job, jobs, onJob, PROBES, rig, scrape } from "./rig.js";

it("the window never grants more than max in any per, and a reservation is for a time at which it grants", () => {
  const rates = fc.record({
    max: fc.integer({ min: 1, max: 300 }),
    per: fc.integer({ min: 1, max: 100_000 }),
  });
  fc.assert(
    fc.property(rates, fc.integer({ min: 1, max: 900 }), (rate, backlog) => {
      const booking = new Window(null, rate, 0);
      const dues = Array.from({ length: backlog }, () => booking.reserve(0, 0));
      let stored = null;
      for (const due of dues) {
        const window = new Window(stored, rate, due);
        expect(window.free).toBeGreaterThan(0);
        window.grant(due);
        stored = window.toString();
      }
      expect(dues.every((due, at) => at < rate.max || due - dues[at - rate.max] >= rate.per)).toBe(true);
      expect(dues.at(-1)).toBeLessThanOrEqual(Math.floor((backlog - 1) / rate.max) * (rate.per * 1.01 + 1));
    }),
    { seed: 1, numRuns: 40 },
  );
});

it("state of a newer format is refused", () => {
  expect(() => new Window('{"version":2}', undefined, 0)).toThrow(/format version 2/);
});

it("the limit holds for handle itself, however long middleware takes, and across a restart", async () => {
  const starts = [];
  const handlers = [
    middleware((ctx, next) => sleep(starts.length < 3 ? 150 : 0).then(next)),
    onJob(() => starts.push(performance.now()), { throttle: throttle("api", { max: 3, per: 200 }) }),
  ];
  const { open } = rig();
  for (let round = 0; round < 2; round++) {
    const room = open(handlers);
    await room.sendMany(Job, jobs(6));
    expect(await room.drain()).toMatchObject({ handled: 6, retried: 0 });
  }
  expect(busiest(starts, 190)).toBeLessThanOrEqual(3);
});

it("metrics show what is parked, and a stop hands that back at once", async () => {
  const handle = vi.fn();
  const room = rig().open([
    onJob(handle, { throttle: throttle("api", { localConcurrency: 1 }), timeout: 600_000 }),
  ]);
  let release;
  handle.mockReturnValueOnce(new Promise((resolve) => (release = resolve)));
  await room.sendMany(Job, jobs(20));
  const worker = await room.work(PROBES);
  await until(
    "19 are parked",
    async () => (await scrape(worker))['postroom_throttle_parked{throttle="api"}'] === 19,
  );
  expect(await scrape(worker)).toMatchObject({
    'postroom_in_flight{queue="default"}': 1,
    'postroom_parked{queue="default"}': 19,
    'postroom_throttle_waits_total{throttle="api"}': 19,
  });
  const stopped = worker.stop();
  await until("they are back while one still runs", async () => (await room.status()).active === 1);
  expect(await room.status()).toMatchObject({ waiting: 20, delayed: 0 });
  release();
  await stopped;
  expect(handle).toHaveBeenCalledOnce();
});
