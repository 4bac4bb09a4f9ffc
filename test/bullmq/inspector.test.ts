import { randomUUID } from "node:crypto";
import { describe, expect, onTestFinished, test } from "vitest";
import { collect, until } from "../support/wait.js";
import { dead, letter, payload, range, record, rig, SHARED_URL } from "./rig.js";
import { BULLMQ, connectionTo, openQueue, VERSIONS } from "./versions.js";

const browse = async (q) => (await collect(q.transport.inspector.browse(q.name))).flat();

test("the queues are those under the prefix, by their own names", async () => {
  const prefix = `[${randomUUID()}]*`;
  const q = rig({ url: `${SHARED_URL}?prefix=${prefix}` });
  await q.transport.send("sent", [record(1)]);
  await q.transport.letters("only-letters").add([letter("a")]);
  await q.stock("plain", { prefix }).add("T", 1);
  await q.stock("deeper", { prefix: `${prefix}:more` }).add("T", 1);
  await q.transport.state("space").swap([{ name: "meta", write: { expected: null, value: "", ttl: 9000 } }]);
  expect((await q.transport.inspector.queues()).sort()).toEqual(["only-letters", "plain", "sent"]);
});

test("browsing finds jobs wherever BullMQ keeps them", async () => {
  const q = rig();
  await q.send(record("head", "k"), record("held back", "k"));
  const worker = await q.consume(() => undefined, 2);
  await until("one is held back", async () => (await q.redis.zcard(`${q.base}delayed`)) === 1);
  await worker.hasDelivered(1);
  const queue = await openQueue(5, q.name, onTestFinished);
  await queue.pause();
  await queue.add("T", "paused");
  await queue.add("T", "prioritized", { priority: 1 });
  await queue.add("T", "delayed", { delay: 600_000, timestamp: 4e12 });
  const flows = new BULLMQ[5].FlowProducer({ connection: connectionTo() });
  onTestFinished(() => flows.close());
  await flows.add({
    name: "T",
    queueName: q.name,
    data: "parent",
    children: [{ name: "T", queueName: rig().name }],
  });
  expect((await browse(q)).map((found) => [payload(found), found.state, found.dueAt])).toEqual([
    ["head", "active", undefined],
    ["held back", "waiting", undefined],
    ["paused", "waiting", undefined],
    ["prioritized", "waiting", undefined],
    ["delayed", "delayed", 4e12 + 600_000],
    ["parent", "waiting", undefined],
  ]);
});

test("browsing skips nothing when the jobs that it has passed are taken", async () => {
  const q = rig();
  await q.send(...range(1300).map((n) => record(n)));
  const seen = [];
  for await (const batch of q.transport.inspector.browse(q.name)) {
    seen.push(...batch.map(payload));
    await q.redis.rpop(`${q.base}wait`, batch.length);
  }
  expect(seen).toEqual(range(1300));
});

describe("importing failed jobs", () => {
  async function failWithPlainWorker(version, q, count) {
    const fail = (job) => Promise.reject(new Error(`Attempt failed for ${job.data}.`));
    const worker = new BULLMQ[version].Worker(q.name, fail, { connection: connectionTo() });
    await until("they have failed", async () => (await q.redis.zcard(`${q.base}failed`)) === count);
    await worker.close();
  }

  function importAll(q, given = []) {
    return q.transport.inspector.importFailedJobs(q.name, (job) => {
      given.push(job);
      return letter(`${job.nativeId}-${job.failedAt}`, job.record);
    });
  }

  test.each(VERSIONS)("copies those of BullMQ %i once, and none that postroom failed", async (version) => {
    const q = rig();
    await q.send(record("ours"));
    const worker = await q.consume(dead);
    await worker.hasSettled(1);
    await worker.stop();
    const queue = await openQueue(version, q.name, onTestFinished);
    const job = await queue.add("charge", 7, { attempts: 2 });
    await failWithPlainWorker(version, q, 2);

    const given = [];
    expect(await importAll(q, given)).toBe(1);
    expect(given).toMatchObject([
      {
        record: { jobName: "charge" },
        nativeId: job.id,
        failedReason: "Attempt failed for 7.",
        stack: expect.stringContaining("inspector.test.ts"),
        attempts: 2,
        failedAt: (await queue.getJob(job.id)).finishedOn,
      },
    ]);
    expect(await q.letters.remove([`${job.id}-${given[0].failedAt}`])).toBe(1);
    expect([await importAll(q), await queue.getFailedCount()]).toEqual([0, 2]);
  });

  test("copies each job once when two imports run at once", async () => {
    const q = rig();
    await q.stock().addBulk(range(20).map((data) => ({ name: "T", data })));
    await failWithPlainWorker(6, q, 20);
    const [first, second] = await Promise.all([importAll(q), importAll(q)]);
    expect([first + second, await q.letters.count()]).toEqual([20, 20]);
  });

  test("passes over a parent that postroom failed for its child", async () => {
    const q = rig();
    const flows = new BULLMQ[6].FlowProducer({ connection: connectionTo() });
    onTestFinished(() => flows.close());
    const child = { name: "T", queueName: q.name, opts: { failParentOnFailure: true } };
    const { job } = await flows.add({ name: "T", queueName: q.name, children: [child] });
    await q.consume(dead);
    await until("the parent has failed", () => job.isFailed());
    expect(await importAll(q)).toBe(0);
  });
});
