import { FlowProducer } from "bullmq";
import { Redis } from "ioredis";
import pino from "pino";
import { createPostroom, handler, message, PermanentError } from "postroom";
import { expect, onTestFinished, test } from "vitest";
import { z } from "zod";
import { jsonLines, runCli } from "../support/cli.js";
import { collect } from "../support/wait.js";
import { startRedis } from "../brokers/redis.js";
import { rig, SHARED_URL } from "./rig.js";

const Welcome = message("welcome", z.object({ n: z.number() }));

function roomOn(q, handle) {
  const handlers = [handler(Welcome, { name: "greet", handle, retry: { attempts: 3, delay: 1 } })];
  const room = createPostroom({
    url: SHARED_URL,
    queue: q.name,
    handlers,
    logger: pino({ level: "warn" }, { write: (line) => q.logged.push(JSON.parse(line)) }),
  });
  onTestFinished(() => room.close());
  return room;
}

test("a plain job is typed by its name or by an envelope, and the worker's retry decides", async () => {
  const q = rig();
  await q.stock().add("welcome", { n: 1 }, { jobId: "user-1", attempts: 1, removeOnFail: true });
  await q.stock().add("event", { type: "welcome", data: { n: 2 } });
  await q.stock().add("goodbye", { n: 3 });
  const seen = [];
  const room = roomOn(q, ({ n }, ctx) => {
    if (ctx.attempt < 3) throw new Error("Not yet.");
    seen.push([n, ctx.id]);
  });
  expect(await room.drain()).toMatchObject({ handled: 2, retried: 4, dead: 1 });
  expect(seen.sort()).toEqual([
    [1, "user-1"],
    [2, "2"],
  ]);
  expect(await collect(room.deadLetters().list())).toMatchObject([
    { reason: "unknown-type", type: "goodbye" },
  ]);
});

test("a job whose data is not JSON is a malformed letter, with the same bytes after a replay", async () => {
  const q = rig();
  const job = await q.stock().add("welcome", {});
  await q.redis.hset(q.base + job.id, "data", Buffer.from([0x7b, 0xff, 0x80]));
  const room = roomOn(q, () => {});
  for (const replays of [0, 1]) {
    await room.drain();
    expect(await collect(room.deadLetters().list())).toMatchObject([
      { reason: "malformed", bodyBase64: "e/+A", messageId: job.id, replays },
    ]);
    await room.deadLetters().replay({ all: true });
  }
});

test("a flow goes on once its dead child has been replayed, fixed, and replayed again", async () => {
  const q = rig();
  const flows = new FlowProducer({ connection: q.redis });
  onTestFinished(() => flows.close());
  const job = (n) => ({ name: "welcome", queueName: q.name, data: { n } });
  await flows.add({ ...job(0), children: [job(-1)] });
  const seen = [];
  const room = roomOn(q, ({ n }) => {
    if (n < 0) throw new PermanentError("Negative.");
    seen.push(n);
  });
  await room.drain();
  for (const options of [{}, { patch: { n: 1 } }]) {
    expect(await room.deadLetters().replay({ all: true }, options)).toEqual({ replayed: 1, skipped: 0 });
    await room.drain();
  }
  expect(seen).toEqual([1, 0]);
  expect(await room.status()).toMatchObject({ waiting: 0, dead: 0 });
});

test("a job name gets one warning for retry options that are overruled, and one for a freed jobId", async () => {
  const q = rig();
  const add = (name, n, options) => q.stock().add(name, { type: "welcome", data: { n } }, options);
  for (const copy of ["a", "b"]) {
    await add("once", -1, { attempts: 1 });
    await add("many", -1, { attempts: 9 });
    await add("slowly", -1, { attempts: 3, backoff: 60_000 });
    await add("named", 1, { jobId: `named-${copy}` });
    await add("agrees", -1, { attempts: 3 });
    await add("succeeds", 1, { attempts: 1 });
    await add("kept", 1, { jobId: `kept-${copy}`, removeOnComplete: { age: 60 } });
  }
  await roomOn(q, ({ n }) => (n < 0 ? Promise.reject(new Error("Negative.")) : undefined)).drain();
  const warnings = q.logged.filter(({ msg }) => msg.startsWith("The BullMQ job")).map(({ msg }) => msg);
  expect(warnings.sort()).toEqual([
    expect.stringMatching(/"many" has attempts: 9, but postroom gave up after 3.*retry: { attempts: 9 }/),
    expect.stringMatching(/"named" has its own jobId.*removeOnComplete/),
    expect.stringMatching(/"once" has attempts: 1, but postroom will run it again.*retry: { attempts: 1 }/),
    expect.stringMatching(/"slowly" has its own backoff.*retry:/),
  ]);
});

test("status --all shows the other queues when one cannot be read, and names that one", async () => {
  const server = await startRedis();
  const [room, redis] = [createPostroom({ url: server.url }), new Redis(server.url)];
  onTestFinished(() => Promise.all([room.close(), redis.quit()]).then(() => server.close()));
  for (const queue of ["newer", "plain"]) await room.send(Welcome, { n: 1 }, { queue });
  await redis.hset("bull:newer:meta", "postroom:format", 2);

  const { status, stdout, stderr } = await runCli(["status", "--all", "--json", "--url", server.url]);
  expect(jsonLines(stdout)).toMatchObject([{ queue: "plain", waiting: 1 }]);
  expect(stderr).toMatch(/The queue "newer" cannot be read: .*format version 2/);
  expect(status).toBe(1);
});
