import pino from "pino";
import { createPostroom, handler, message } from "postroom";
import { describe, expect, onTestFinished, test } from "vitest";
import { z } from "zod";
import { ConfigError } from "../../src/base/config-error.js";
import { RecordRefusedError } from "../../src/transports/contract.js";
import { collect, until } from "../support/wait.js";
import { DONE, ownRedis, payload, range, record, rig } from "./rig.js";
import { openQueue } from "./versions.js";

describe("a full Redis", () => {
  const fill = (q) => q.redis.config("SET", "maxmemory", "1");

  test("refuses a send for now, not for good, and remembers no unique id for it", async () => {
    const q = rig({ url: (await ownRedis()).url });
    const unique = record(1, null, { id: "a", unique: 600_000 });
    await fill(q);
    const error = await q.send(unique).catch((thrown) => thrown);
    expect(error.message).toContain("Redis is full");
    expect(error).not.toBeInstanceOf(RecordRefusedError);
    expect(error).not.toBeInstanceOf(ConfigError);
    await q.redis.config("SET", "maxmemory", "0");
    await q.send(unique);
    expect(await q.depth()).toMatchObject({ waiting: 1 });
  });

  test("stops neither repeating jobs of any version, nor the backlog, nor shared state", async () => {
    const { url } = await ownRedis();
    const q = rig({ url });
    const [four, five, six] = await Promise.all(
      [4, 5, 6].map((v) => openQueue(v, q.name, onTestFinished, url)),
    );
    const every = 8760 * 3_600_000;
    await four.add("four", 4, { repeat: { every, immediately: true } });
    await five.add("five", 5, { repeat: { every, immediately: true } });
    await six.upsertJobScheduler("six", { every }, { data: 6 });
    await q.send(...range(20).map((n) => record(n)));
    await fill(q);
    const worker = await q.consume(() => DONE, 1);
    await worker.hasSettled(23);
    const next = (await collect(q.transport.inspector.browse(q.name))).flat();
    expect(next.map(payload).sort()).toEqual([4, 5, 6]);
    const change = { name: "n", write: { expected: null, value: "v", ttl: 9000 } };
    expect((await q.transport.state("s").swap([change])).entries).toEqual([{ written: true, value: "v" }]);
  });

  /** A worker on a full Redis, whose handler answers each text but "other" and its own answers with `followUp`. */
  async function sendingWorker(texts, followUp) {
    const { url } = await ownRedis();
    const q = rig({ url });
    const Step = message("step", z.string());
    const seen = [];
    const handle = async (text, ctx) => {
      seen.push(text);
      if (text !== "other" && text !== followUp) await ctx.send(Step, followUp);
    };
    const handlers = [handler(Step, { name: "run", handle, retry: { attempts: 1 } })];
    const logger = pino({ level: "silent" });
    const room = createPostroom({ url, queue: q.name, handlers, concurrency: 1, logger });
    onTestFinished(() => room.close());
    await room.sendMany(Step, texts);
    await fill(q);
    await room.work();
    const settled = async () => {
      await until("all is settled", async () => (await room.status()).waiting === 0);
      return { followUps: seen.filter((text) => text === followUp).length, dead: (await room.status()).dead };
    };
    return { q, seen, settled, send: (text) => room.send(Step, text) };
  }

  test("empties although every step sends, if the steps send less than they free", async () => {
    const { settled, send } = await sendingWorker(Array(30).fill("x".repeat(5000)), "small");
    expect(await settled()).toEqual({ followUps: 30, dead: 0 });
    await expect(send("new")).rejects.toThrow("Redis is full");
  });

  test("makes a step that sends more wait, at no attempt, and holds up no other message", async () => {
    const large = "x".repeat(50_000);
    const { q, seen, settled } = await sendingWorker(["a", "b", "c", "other"], large);
    await until("the other message has run", () => seen.includes("other"));
    expect(await q.redis.get(`${q.base}id`)).toBe("4");
    await q.redis.config("SET", "maxmemory", "0");
    expect(await settled()).toEqual({ followUps: 3, dead: 0 });
  });
});

test("a message that Redis can never take is refused for good", async () => {
  await expect(rig().send(record(1, null, { delay: 1e14 }))).rejects.toThrow(RecordRefusedError);
});

test("a flood of due retries takes half of the claims, and other messages the rest", async () => {
  const q = rig();
  await q.send(...range(300).map(() => record("retry")));
  const first = await q.consume(() => undefined, 300);
  await first.hasDelivered(300);
  for (const delivery of first.delivered) delivery.settle({ kind: "retry", delay: 1 });
  await first.stop();
  await until("all are due", async () => (await q.depth()).delayed === 0);
  await q.send(...range(10).map(() => record("fresh")));
  const worker = await q.consume(() => DONE, 1);
  await worker.drained();
  expect(
    worker
      .payloads()
      .slice(0, 20)
      .filter((kind) => kind === "fresh"),
  ).toHaveLength(10);
  expect(worker.delivered).toHaveLength(310);
});

test("a retry may wait for ten years", async () => {
  const q = rig();
  const delay = 3653 * 24 * 3_600_000;
  await q.send(record(1));
  const before = Date.now();
  await (await q.consume(() => ({ kind: "retry", delay }))).hasSettled(1);
  const [[found]] = await collect(q.transport.inspector.browse(q.name));
  expect(found.state).toBe("retrying");
  expect(found.dueAt).toBeGreaterThanOrEqual(before + delay);
  expect(found.dueAt).toBeLessThanOrEqual(Date.now() + delay);
});

test("a thousand parked deliveries keep their locks while other messages pass them", async () => {
  const q = rig({ lease: 4000 });
  await q.send(...range(1000).map(() => record("park")), ...range(100).map((n) => record(n)));
  const worker = await q.consume(async (delivery) => {
    await Promise.resolve();
    return payload(delivery) === "park" ? worker.park() : DONE;
  }, 20);
  await worker.hasSettled(100);
  const expiry = () => q.redis.pexpiretime(`${q.base}1000:lock`);
  const firstExpiry = await expiry();
  await until("the lock is renewed", async () => (await expiry()) > firstExpiry);
  for (const delivery of worker.delivered.slice(0, 1000)) delivery.settle(DONE);
  await worker.hasSettled(1100);
  expect(worker.lost).toEqual([]);
});
