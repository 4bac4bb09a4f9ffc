import { describe, expect, onTestFinished, test } from "vitest";
import { collect, until } from "../support/wait.js";
import { DONE, payload, record, rig } from "./rig.js";
import { BULLMQ, connectionTo, openQueue, VERSIONS } from "./versions.js";

const open = (version, q) => openQueue(version, q.name, onTestFinished);

async function drain(q) {
  const worker = await q.consume();
  await worker.drained();
  await worker.stop();
  return worker.payloads();
}

describe("a pause", () => {
  const combinations = VERSIONS.flatMap((pauses) =>
    VERSIONS.flatMap((resumes) => [5, 6].map((openedLast) => ({ pauses, resumes, openedLast }))),
  );

  test.each(combinations)(
    "by $pauses, resumed by $resumes and opened by $openedLast, loses nothing and keeps key order",
    async ({ pauses, resumes, openedLast }) => {
      for (const before of [[], [0]]) {
        const q = rig();
        const [pauser, resumer] = [await open(pauses, q), await open(resumes, q)];
        await open(openedLast, q);
        await q.send(...before.map((n) => record(n, "k")));
        await pauser.pause();
        await q.send(record(1, "k"), record(2, "k"));
        await resumer.add("T", "plain");
        await resumer.resume();
        await q.send(record(3, "k"));
        const seen = await drain(q);
        expect(seen.filter((n) => n !== "plain")).toEqual([...before, 1, 2, 3]);
        expect(seen).toContain("plain");
        expect(await q.redis.keys(`${q.base}postroom:*`)).toEqual([]);
      }
    },
  );

  test("that overwrote messages shows them again to status, and to browsing", async () => {
    const q = rig();
    const old = await open(5, q);
    await open(6, q);
    await old.pause();
    await q.send(record(1), record(2));
    await old.add("T", 3);
    await old.resume();
    expect(await q.depth()).toMatchObject({ waiting: 3 });
    expect((await collect(q.transport.inspector.browse(q.name))).flat().map(payload)).toEqual([1, 2, 3]);
  });

  test("does not bring back a job that was removed or handled since", async () => {
    const q = rig();
    const queue = await open(6, q);
    await queue.pause();
    await q.send(record(1), record(2), record(3));
    await queue.remove("3");
    await queue.resume();
    const worker = new BULLMQ[6].Worker(q.name, null, { connection: connectionTo() });
    onTestFinished(() => worker.close());
    await (await worker.getNextJob("token")).moveToCompleted("done", "token", false);
    expect(await drain(q)).toEqual([2]);
  });

  test.each([4, 5])("by %i keeps the parent of a flow in another queue", async (version) => {
    const [children, parents] = [rig(), rig()];
    const flows = new BULLMQ[version].FlowProducer({ connection: connectionTo() });
    onTestFinished(() => flows.close());
    const child = { name: "T", queueName: children.name, data: "child" };
    await flows.add({ name: "T", queueName: parents.name, data: "parent", children: [child] });
    const queue = await open(version, parents);
    await open(6, parents);
    await queue.pause();
    await drain(children);
    await queue.add("T", "other");
    await queue.resume();
    expect(await drain(parents)).toEqual(["parent", "other"]);
  });

  test("keeps what a worker hands back or retries meanwhile", async () => {
    const q = rig();
    const old = await open(5, q);
    await open(6, q);
    await q.send(record("handed back"), record("retried"));
    const worker = await q.consume(() => undefined);
    await worker.hasDelivered(2);
    await old.pause();
    worker.delivered[0].settle({ kind: "retry", delay: 0 });
    worker.delivered[1].settle({ kind: "retry", delay: 1 });
    await until("both wait again", async () => (await q.redis.llen(`${q.base}wait`)) === 2);
    await worker.stop();
    await old.add("T", "plain");
    await old.resume();
    expect((await drain(q)).sort()).toEqual(["handed back", "plain", "retried"]);
  });
});

test.each([1e14, Number.MAX_SAFE_INTEGER])(
  "a job parked for %d ms is delayed, and ends no drain",
  async (delay) => {
    for (const version of VERSIONS) {
      const q = rig();
      await (await open(version, q)).add("T", "parked", { delay });
      expect(await q.depth()).toEqual({ waiting: 1, active: 0, delayed: 1 });
      expect(await drain(q)).toEqual([]);
      expect((await collect(q.transport.inspector.browse(q.name))).flat()).toMatchObject([
        { state: "delayed" },
      ]);
    }
  },
);

describe("a repeat of BullMQ 4", () => {
  const repeat = { every: 3_600_000, immediately: true };

  test("gets one next job, however often a run is retried", async () => {
    const q = rig();
    const queue = await open(4, q);
    await queue.add("T", 1, { repeat });
    const worker = await q.consume(() => (worker.delivered.length < 3 ? { kind: "retry", delay: 1 } : DONE));
    await worker.hasSettled(3);
    expect(await queue.getDelayedCount()).toBe(1);
  });

  test("ends when it was removed while its job waited", async () => {
    const q = rig();
    const queue = await open(4, q);
    await queue.add("T", 1, { repeat });
    await queue.removeRepeatable("T", repeat);
    expect(await drain(q)).toEqual([1]);
    expect(await queue.getDelayedCount()).toBe(0);
  });

  test("goes on when its job is so old that it names no repeat key", async () => {
    const q = rig();
    const queue = await open(4, q);
    const job = await queue.add("T", 1, { repeat, jobId: "own" });
    await q.redis.hdel(q.base + job.id, "rjk");
    await drain(q);
    expect(await queue.getDelayed()).toMatchObject([{ data: 1, opts: { repeat: { count: 2 } } }]);
  });
});

test.each([4, 5])(
  "a repeat of BullMQ %i that is added again goes on, and keeps one completed job",
  async (version) => {
    const q = rig();
    const queue = await open(version, q);
    const add = () => queue.add("T", 1, { repeat: { every: 8760 * 3_600_000, immediately: true } });
    await add();
    const worker = await q.consume();
    await worker.hasSettled(1);
    await add();
    for (const runs of [2, 3]) {
      await (await queue.getDelayed())[0].promote();
      await worker.hasSettled(runs);
    }
    expect(await queue.getJobCounts("completed", "delayed")).toEqual({ completed: 1, delayed: 1 });
    expect(worker.payloads()).toEqual([1, 1, 1]);
  },
);
