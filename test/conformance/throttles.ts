import { createServer } from "node:http";
import { once } from "node:events";
import { DeferError, handler, listener, throttle } from "postroom";
import { expect } from "vitest";
import { project } from "../support/cli.js";
import { until } from "../support/wait.js";
import type { Case } from "./cases.js";
import { ascending, Job, jobs, letters, onJob, range, settled, warmUp } from "./scene.js";

/** The most of `times` that lie in one window of `per` ms. */
export function busiest(times: number[], per: number) {
  const sorted = ascending(times);
  return Math.max(
    0,
    ...sorted.map((start, at) => sorted.slice(at).filter((time) => time < start + per).length),
  );
}

/** Throttles are shared by name across a broker, and tests run side by side. */
const own = ({ queue }, options) => throttle(`limit-${queue}`, options);

export function throttles(it: Case) {
  it("three worker processes together never pass the limit of a server", async (scene) => {
    const [max, per] = [12, 400];
    const requests = [];
    const server = createServer((request, response) => {
      requests.push(Object.fromEntries(new URL(request.url, "http://localhost").searchParams));
      response.end();
    });
    await once(server.listen(0, "127.0.0.1"), "listening");
    scene.cleanUp(() => void server.close().closeAllConnections());
    // A request has the time at which it was made, since a busy machine can hold it up on the way.
    const source = `
      import { handler, message, throttle } from "postroom";
      import { z } from "zod";
      const Job = message("JOB", z.looseObject({ n: z.number() }));
      const call = (n) => {
        const at = Number(process.hrtime.bigint() / 1000n) / 1000;
        return fetch("http://127.0.0.1:${server.address().port}/?" + new URLSearchParams({ n, at, pid: process.pid }));
      };
      export const warm = handler(Job, { name: "warm", canHandle: ({ n }) => n < 0,
        handle: ({ n }) => call(n).then(() => new Promise((done) => setTimeout(done, 50))) });
      export const run = handler(Job, { name: "run", handle: ({ n }) => call(n),
        throttle: throttle("limit-${scene.queue}", { max: ${max}, per: ${per} }) });`;
    const dir = project({ "steps.mjs": source }, scene.cleanUp);
    for (let count = 0; count < 3; count++) scene.start(["worker", "--handlers", dir, "--concurrency", "4"]);
    const room = scene.open();
    await warmUp(room, () => new Set(requests.map(({ pid }) => pid)).size === 3);
    await room.sendMany(
      Job,
      jobs(120, (n) => ({ key: `k${n}` })),
    );
    await settled(room);

    const limited = requests.filter(({ n }) => n >= 0);
    expect(new Set(limited.map(({ n }) => n)).size).toBe(120);
    // The margin is for a process that loses the processor between its permit and its look at the clock.
    expect(
      busiest(
        limited.map(({ at }) => Number(at)),
        per * 0.9,
      ),
    ).toBeLessThanOrEqual(max);
  });

  it("a backlog of one key delays neither another key, nor its own listeners, and spends no attempt", async (scene) => {
    const [ran, heard] = [[], []];
    const handlers = [
      onJob(({ n }, { attempt }) => ran.push([n, attempt]), {
        throttle: own(scene, { max: 1, per: 3_600_000 }),
        throttleKey: ({ tenant }) => tenant,
      }),
      listener(Job, { name: "hear", handle: ({ n }) => heard.push(n) }),
    ];
    const room = scene.open(handlers, { concurrency: 4 });
    await room.sendMany(
      Job,
      jobs(200, () => ({ tenant: "big" })),
    );
    await room.send(Job, { n: 200, tenant: "small" });
    const worker = await room.work();
    await until("every listener has run", () => heard.length === 201);
    await until("the small tenant is served", () => ran.length === 2);
    await worker.stop();
    expect(ran.find(([n]) => n === 200)).toEqual([200, 1]);
    expect(await worker.done).toEqual({ handled: 2, ignored: 0, retried: 0, dead: 0 });
  });

  it("keys keep their order, localConcurrency holds, and a drain waits", async (scene) => {
    let [running, most] = [0, 0];
    const order = [];
    const handle = async ({ n }) => {
      most = Math.max(most, ++running);
      order.push(n);
      await new Promise((resolve) => setTimeout(resolve, 3));
      running--;
    };
    const room = scene.open([
      onJob(handle, { throttle: own(scene, { max: 20, per: 100, localConcurrency: 2 }) }),
    ]);
    await room.sendMany(
      Job,
      jobs(80, (n) => ({ key: `k${n % 8}` })),
    );
    expect(await room.drain()).toEqual({ handled: 80, ignored: 0, retried: 0, dead: 0 });
    expect(most).toBe(2);
    for (const key of range(8))
      expect(order.filter((n) => n % 8 === key)).toEqual(range(10).map((n) => n * 8 + key));
  });

  it("a deferral spends no attempt, and pauseThrottle holds the other messages back", async (scene) => {
    const starts = [];
    const handle = () => {
      if (starts.push(performance.now()) === 1) throw new DeferError(400, { pauseThrottle: true });
    };
    const room = scene.open([
      onJob(handle, { throttle: own(scene, { localConcurrency: 1 }), retry: { attempts: 1 } }),
    ]);
    await room.sendMany(Job, jobs(5));
    expect(await room.drain()).toEqual({ handled: 5, ignored: 0, retried: 0, dead: 0 });
    expect(starts[1] - starts[0]).toBeGreaterThanOrEqual(399);
  });
}

export function batches(it: Case) {
  const batching = (options, more = {}) => handler(Job, { name: "run", batch: options, ...more });

  it("a batch outgrows the concurrency, and one bad row gives one dead letter", async ({ open }) => {
    const [sizes, stored] = [[], []];
    const handle = (items) => {
      sizes.push(items.length);
      if (items.some(({ payload }) => payload.n === 77)) throw new Error("bad row");
      stored.push(...items.map(({ payload }) => payload.n));
    };
    const room = open([batching({ size: 500, wait: 600_000, handle })], {
      concurrency: 4,
      retry: { attempts: 1 },
    });
    await room.sendMany(Job, jobs(500));
    const worker = await room.work();
    await settled(room);
    await worker.stop();
    expect(sizes[0]).toBe(500);
    expect(ascending(stored)).toEqual(range(500).filter((n) => n !== 77));
    expect(await letters(room)).toMatchObject([{ reason: "failed", body: '{"n":77}' }]);
  });

  it("a batch has one message of a key, and a drain does not wait for it to fill", async ({ open }) => {
    const calls = [];
    const handle = (items) => calls.push(items.map(({ payload }) => payload));
    const room = open([batching({ size: 50, wait: 600_000, handle })]);
    await room.sendMany(
      Job,
      jobs(20, (n) => ({ key: `k${n % 5}` })),
    );
    expect(await room.drain()).toMatchObject({ handled: 20 });
    for (const call of calls) expect(new Set(call.map(({ key }) => key)).size).toBe(call.length);
    expect(calls.flat().flatMap(({ n, key }) => (key === "k1" ? n : []))).toEqual([1, 6, 11, 16]);
  });

  it("items keep their lease while they wait, and a stop runs them", async ({ open, lease }) => {
    const [asked, handled] = [[], []];
    const step = batching(
      { size: 50, wait: 600_000, handle: (items) => handled.push(...items.map(({ payload }) => payload.n)) },
      { canHandle: ({ n }) => asked.push(n) > 0, timeout: 100 },
    );
    const room = open([step], { lease });
    await room.sendMany(Job, jobs(10));
    const worker = await room.work();
    const since = performance.now();
    await until(
      "they have waited for longer than the lease",
      () => asked.length >= 10 && performance.now() - since > 1.5 * lease,
    );
    await worker.stop();
    expect([ascending(asked), ascending(handled)]).toEqual([range(10), range(10)]);
    expect((await room.status()).waiting).toBe(0);
  });

  it("a throttled batch counts as one call, and has one throttle key", async (scene) => {
    const calls = [];
    const handle = (items) =>
      calls.push({ at: performance.now(), tenants: new Set(items.map(({ payload }) => payload.n % 2)) });
    const more = { throttle: own(scene, { max: 1, per: 200 }), throttleKey: ({ n }) => n % 2 };
    const room = scene.open([batching({ size: 10, wait: 600_000, handle }, more)]);
    await room.sendMany(Job, jobs(80));
    await room.work();
    await settled(room);
    expect(calls.map(({ tenants }) => tenants.size)).toEqual(Array(8).fill(1));
    expect(
      busiest(
        calls.filter(({ tenants }) => tenants.has(0)).map(({ at }) => at),
        180,
      ),
    ).toBe(1);
  });
}
