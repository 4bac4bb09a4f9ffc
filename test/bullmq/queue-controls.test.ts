import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { NewerFormatError } from "../../src/base/format-version.js";
import { collect, until } from "../support/wait.js";
import { dead, DONE, letter, payload, range, record, rig } from "./rig.js";

describe("BullMQ's controls", () => {
  test("a paused queue is reported, and goes on when resumed", async () => {
    const q = rig({ lease: 2000 });
    await q.stock().pause();
    await q.send(record(1, "k"), record(2, "k"));
    const worker = await q.consume();
    await until("the pause is logged", () => q.logged.some(({ msg }) => msg.includes("is paused")));
    expect(worker.delivered).toEqual([]);
    expect(await q.stock().getWaitingCount()).toBe(2);
    await q.stock().resume();
    await worker.hasSettled(2);
    expect(worker.payloads()).toEqual([1, 2]);
  });

  test("what is sent while BullMQ 5 has the queue paused survives its resume", async () => {
    const q = rig();
    await q.send(record(1, "k"));
    await q.redis
      .multi()
      .rename(`${q.base}wait`, `${q.base}paused`)
      .hset(`${q.base}meta`, "paused", 1)
      .exec();
    await q.send(record(2, "k"), record(3));
    await q.redis.multi().rename(`${q.base}paused`, `${q.base}wait`).hdel(`${q.base}meta`, "paused").exec();
    const worker = await q.consume();
    await worker.drained();
    expect(worker.payloads().sort()).toEqual([1, 2, 3]);
  });

  test("global concurrency holds", async () => {
    const q = rig();
    await q.stock().setGlobalConcurrency(2);
    await q.send(...range(20).map((n) => record(n)));
    let [running, most] = [0, 0];
    const worker = await q.consume(async () => {
      most = Math.max(most, ++running);
      await sleep(2);
      running--;
      return DONE;
    });
    await worker.hasSettled(20);
    expect(most).toBe(2);
  });

  test("a global rate limit holds, and jobs held back for their key do not count", async () => {
    const q = rig();
    await q.stock().setGlobalRateLimit(3, 600_000);
    await q.send(record(0, "k"), record(1), record(2, "k"), record(3), record(4));
    const worker = await q.consume(() => undefined);
    await worker.hasDelivered(3);
    expect(worker.payloads()).toEqual([0, 1, 3]);
    expect(await q.depth()).toMatchObject({ waiting: 5, active: 3 });
  });

  test("dashboards see the worker", async () => {
    const q = rig();
    const stock = q.stock();
    await q.consume();
    await expect.poll(() => stock.getWorkersCount(), { timeout: 30_000 }).toBe(1);
  });
});

describe("what stays in Redis", () => {
  const leftOver = async (q) => (await q.redis.keys(`${q.base}*`)).map((key) => key.slice(q.base.length));
  const fixtures = ["events", "id", "marker", "meta", "stalled", "stalled-check"];

  test("nothing of a handled job, with or without a key or a retry", async () => {
    const q = rig();
    await q.stock().addBulk(range(100).map((n) => ({ name: "T", data: n })));
    await q.send(...range(400).map((n) => record(n, `k${n % 40}`)));
    const retry = { kind: "retry", delay: 1, progress: { attempts: 1, completed: [], failures: [] } };
    const worker = await q.consume((delivery) => (payload(delivery) % 7 || delivery.progress ? DONE : retry));
    await worker.drained();
    await worker.stop();
    expect((await leftOver(q)).filter((key) => !fixtures.includes(key))).toEqual([]);
  });

  test("100 failed jobs at most, and none once their letters are gone", async () => {
    const q = rig();
    await q.send(...range(250).map((n) => record(n)));
    const worker = await q.consume(dead);
    await worker.hasSettled(250);
    await worker.stop();
    expect([await q.stock().getFailedCount(), await q.letters.count()]).toEqual([100, 250]);
    await q.letters.remove(worker.delivered.map(({ nativeId }) => nativeId));
    expect((await leftOver(q)).filter((key) => /^\d+$|failed/.test(key))).toEqual([]);
  });

  test("as many finished jobs as their producer asks for", async () => {
    const q = rig();
    await q.stock().addBulk(range(20).map((n) => ({ name: "T", data: n, opts: { removeOnComplete: 5 } })));
    await (await q.consume()).hasSettled(20);
    expect(await q.stock().getCompletedCount()).toBe(5);
  });
});

describe("a newer format", () => {
  test("of the queue is refused by every call", async () => {
    const q = rig();
    await q.redis.hset(`${q.base}meta`, "postroom:format", 2);
    for (const call of [() => q.send(record(1)), q.consume, q.depth, () => q.letters.count()]) {
      await expect(call()).rejects.toThrow(`The queue bull:${q.name} has format version 2`);
    }
    expect(await q.redis.keys(`${q.base}*`)).toEqual([`${q.base}meta`]);
  });

  test("of the queue ends a worker that is running", async () => {
    const q = rig();
    const worker = await q.consume();
    await q.redis.hset(`${q.base}meta`, "postroom:format", 2);
    expect(await until("it fails", () => worker.failures[0])).toBeInstanceOf(NewerFormatError);
  });

  test.each([
    ["opts", JSON.stringify({ postroom: '{"version":2}' })],
    ["postroom:state", '{"version":2}'],
  ])("of a job's %s ends the worker and leaves the job", async (field, value) => {
    const q = rig();
    await q.send(record(1));
    await q.redis.hset(`${q.base}1`, field, value);
    const worker = await q.consume();
    expect((await until("it fails", () => worker.failures[0])).message).toMatch(/Job 1 has format version 2/);
    await worker.stop();
    expect(worker.delivered).toEqual([]);
    expect(await q.redis.hget(`${q.base}1`, field)).toBe(value);
    expect(await q.depth()).toMatchObject({ waiting: 1, active: 0 });
  });

  test("of a letter is refused", async () => {
    const q = rig();
    await q.letters.add([{ ...letter("a"), version: 2 }]);
    await expect(collect(q.letters.scan())).rejects.toThrow("Dead letter a has format version 2");
  });
});
