import { FlowProducer, QueueEvents, Worker } from "bullmq";
import { describe, expect, onTestFinished, test } from "vitest";
import { collect, until } from "../support/wait.js";
import { client, dead, DONE, payload, range, record, rig, SHARED_URL } from "./rig.js";

describe("jobs from a plain producer", () => {
  test("come with their name, their id and their exact data", async () => {
    const q = rig();
    await q.stock().add("Ordered", { n: 1 });
    await q.stock().add("Paid", "text", { jobId: "order-7" });
    const worker = await q.consume();
    await worker.hasSettled(2);
    const seen = worker.delivered.map(({ record, nativeId }) => [record.jobName, record.type, nativeId]);
    expect(seen).toEqual([
      ["Ordered", undefined, "1"],
      ["Paid", undefined, "order-7"],
    ]);
    expect(worker.payloads()).toEqual([{ n: 1 }, "text"]);
  });

  test.each([
    {},
    { attempts: 1 },
    { attempts: 5, backoff: 60_000 },
    { removeOnFail: true },
    { removeOnFail: 1 },
    { removeOnFail: { age: 0, count: 1 } },
    { priority: 3 },
    { lifo: true },
    { delay: 20 },
  ])("are retried as told and keep their letters with %o", async (options) => {
    const q = rig();
    await q.stock().addBulk(range(3).map((n) => ({ name: "T", data: n, opts: options })));
    const worker = await q.consume((delivery) => {
      const attempts = (delivery.progress?.attempts ?? 0) + 1;
      const progress = { attempts, completed: [], failures: [] };
      return attempts < 3 ? { kind: "retry", delay: 5, progress } : dead(delivery);
    });
    await worker.hasSettled(9);
    await worker.drained();
    expect(worker.payloads().sort()).toEqual([0, 0, 0, 1, 1, 1, 2, 2, 2]);
    expect(
      (await collect(q.letters.scan()))
        .flat()
        .map(({ body }) => body)
        .sort(),
    ).toEqual(["0", "1", "2"]);
  });

  test("may use a job id again, and each use has its own source", async () => {
    const q = rig();
    const worker = await q.consume();
    for (const n of [1, 2]) {
      await q.stock().add("T", n, { jobId: "same", timestamp: 5 });
      await worker.hasSettled(n);
    }
    expect(worker.delivered[0].source).not.toBe(worker.delivered[1].source);
  });

  test.each([Buffer.from('{"type":'), Buffer.from([0xff, 0xfe, 0, 0x80]), Buffer.alloc(0)])(
    "keep data that is not JSON: %o",
    async (bytes) => {
      const q = rig();
      const job = await q.stock().add("T", {});
      await q.redis.hset(q.base + job.id, "data", bytes, "opts", "not JSON either");
      const worker = await q.consume();
      await worker.hasSettled(1);
      expect(worker.delivered[0].record.body).toEqual(bytes);
    },
  );

  test("are dropped with a warning when only their id is left", async () => {
    const q = rig();
    await q.send(record(1), record(2));
    await q.redis.del(`${q.base}1`);
    const worker = await q.consume();
    await worker.drained();
    expect(worker.payloads()).toEqual([2]);
    expect(q.logged).toMatchObject([{ job: "1", msg: expect.stringContaining("deleted or evicted") }]);
  });

  test("run although a plain Worker has given up on them for stalling", async () => {
    const q = rig();
    const job = await q.stock().add("T", 1);
    await q.redis.hset(q.base + job.id, "stc", 2, "defa", "job stalled more than allowable limit");
    const worker = await q.consume();
    await worker.hasSettled(1);
    expect(worker.delivered[0].interrupted).toBe(true);
  });

  test("are read under the prefix in the URL", async () => {
    const q = rig({ url: `${SHARED_URL}?prefix=shop:jobs` });
    await q.stock(q.name, { prefix: "shop:jobs" }).add("T", "ours");
    await q.stock().add("T", "another's");
    const worker = await q.consume();
    await worker.drained();
    expect(worker.payloads()).toEqual(["ours"]);
  });

  test("tell a producer that waits for them how they ended", async () => {
    const q = rig();
    const events = new QueueEvents(q.name, { connection: client(SHARED_URL), lastEventId: "0" });
    onTestFinished(() => events.close());
    const options = { removeOnComplete: 10 };
    const [good, bad] = [await q.stock().add("T", "good", options), await q.stock().add("T", "bad", options)];
    await q.consume((delivery) => (payload(delivery) === "good" ? DONE : dead(delivery)));
    await expect(good.waitUntilFinished(events)).resolves.toBeNull();
    await expect(bad.waitUntilFinished(events)).rejects.toThrow("Dead letter 2 (invalid): No good.");
  });
});

describe("a plain Worker", () => {
  test("reads what send wrote, and is not choked by bytes that are not JSON", async () => {
    const q = rig();
    await q.send(
      record({ n: 1 }, "key", { type: "Ordered" }),
      record(0, null, { body: Buffer.from([0xff]) }),
    );
    const jobs = [];
    const worker = new Worker(q.name, async (job) => void jobs.push([job.name, job.data]), {
      connection: client(SHARED_URL),
    });
    onTestFinished(() => worker.close());
    await until("both are read", () => jobs.length === 2);
    expect(jobs).toEqual([
      ["Ordered", { n: 1 }],
      ["T", { postroom: 1, body: { base64: "/w==" } }],
    ]);
  });

  test("shares a queue with postroom, and no job runs twice", async () => {
    const q = rig();
    const theirs = [];
    const plain = new Worker(q.name, async (job) => void theirs.push(job.data), {
      connection: client(SHARED_URL),
    });
    onTestFinished(() => plain.close());
    const ours = await q.consume(() => until("the plain Worker has had one", () => theirs.length && DONE), 2);
    await q.send(...range(300).map((n) => record(n)));
    await ours.drained();
    expect([...theirs, ...ours.payloads()].sort((a, b) => a - b)).toEqual(range(300));
  });
});

describe("flows", () => {
  async function flow(q, childOptions = {}) {
    const producer = new FlowProducer({ connection: q.redis });
    onTestFinished(() => producer.close());
    const children = ["a", "b"].map((data) => ({ name: "T", queueName: q.name, data, opts: childOptions }));
    return producer.add({ name: "T", queueName: q.name, data: "parent", children });
  }
  const failA = (delivery) => (payload(delivery) === "a" && !delivery.record.replay ? dead(delivery) : DONE);

  test("run the parent after its children", async () => {
    const q = rig();
    await flow(q);
    const worker = await q.consume();
    await worker.hasSettled(3);
    expect(worker.payloads()).toEqual(["a", "b", "parent"]);
  });

  test("keep the parent waiting for a dead child, until its replay succeeds", async () => {
    const q = rig();
    const { job, children } = await flow(q);
    const worker = await q.consume(failA);
    await worker.hasSettled(2);
    expect(await job.getState()).toBe("waiting-children");
    const replay = { replays: 1, completed: [] };
    await q.letters.replay([{ letterId: children[0].job.id, record: record("a", null, { replay }) }]);
    await worker.hasSettled(4);
    expect(worker.payloads()).toEqual(["a", "b", "a", "parent"]);
  });

  test("fail the parent without running it under failParentOnFailure", async () => {
    const q = rig();
    const { job } = await flow(q, { failParentOnFailure: true });
    const worker = await q.consume(failA);
    await until("the parent has failed", () => job.isFailed());
    expect(worker.payloads()).toEqual(["a", "b"]);
  });

  test("go on under ignoreDependencyOnFailure", async () => {
    const q = rig();
    await flow(q, { ignoreDependencyOnFailure: true });
    const worker = await q.consume(failA);
    await worker.hasSettled(3);
    expect(worker.payloads()).toEqual(["a", "b", "parent"]);
  });
});

describe("job schedulers", () => {
  test.each([{ every: 50 }, { pattern: "* * * * * *", immediately: true }])(
    "go on to their limit with %o, even past a dead letter",
    async (repeat) => {
      const q = rig();
      await q.stock().upsertJobScheduler("tick", { ...repeat, limit: 3 }, { name: "Tick", data: { n: 1 } });
      const worker = await q.consume((delivery) =>
        delivery === worker.delivered[0] ? dead(delivery) : DONE,
      );
      await worker.hasSettled(3);
      expect(worker.delivered.map(({ record }) => record.jobName)).toEqual(["Tick", "Tick", "Tick"]);
      expect(worker.payloads()).toEqual([{ n: 1 }, { n: 1 }, { n: 1 }]);
      expect((await q.depth()).waiting).toBe(0);
    },
  );

  test("do not keep a drain from ending", async () => {
    const q = rig();
    await q.stock().upsertJobScheduler("yearly", { pattern: "0 0 1 1 *", immediately: true });
    const worker = await q.consume();
    await worker.hasSettled(1);
    expect(await worker.consumer.drained()).toBe(true);
    expect(await q.depth()).toMatchObject({ waiting: 1, delayed: 1 });
  });

  test("say so when a schedule cannot be read, and the job still runs", async () => {
    const q = rig();
    const job = await q.stock().upsertJobScheduler("tick", { every: 60_000 });
    await q.redis.hset(q.base + job.id, "opts", JSON.stringify({ repeat: { pattern: "not cron" } }));
    await (await q.consume()).hasSettled(1);
    expect(q.logged).toMatchObject([{ scheduler: "tick", msg: expect.stringContaining("has stopped") }]);
  });
});
