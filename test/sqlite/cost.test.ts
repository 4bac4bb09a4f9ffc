import { setImmediate as nextTurn } from "node:timers/promises";
import { pino } from "pino";
import { createPostroom, handler, message } from "postroom";
import { afterEach, expect, test, vi } from "vitest";
import { z } from "zod";
import { Database } from "../../src/transports/sqlite/database.js";
import { announceArrival, ChangeListener } from "../../src/transports/sqlite/wake-up.js";
import { collect, until } from "../support/wait.js";
import { connect, consume, DONE, letter, newPath, open, record } from "./rig.js";

afterEach(() => {
  vi.useRealTimers();
  vi.restoreAllMocks();
});

test("no statement scans or sorts a table that grows with the backlog", async () => {
  const spies = [vi.spyOn(Database.prototype, "rows"), vi.spyOn(Database.prototype, "run")];
  const path = newPath();
  const transport = open(path);
  await transport.send("q", [
    record("a", { key: "k" }),
    record("b", { key: "k" }),
    record("c", { delay: 1 }),
  ]);
  const progress = { attempts: 1, completed: [], failures: [] };
  const worker = await consume(transport, {
    onDelivery(delivery) {
      if (!delivery.progress) delivery.settle({ kind: "retry", delay: 1, progress });
      else delivery.settle({ kind: "dead", letter: letter(delivery.source) });
    },
  });
  await until("all are dead", () => worker.settled.length === 6);
  await worker.drained();
  await transport.depth("q");
  const [[{ id }]] = await collect(transport.letters("q").scan());
  await transport.letters("q").replay([{ letterId: id, record: record("a") }]);

  const tool = connect(path);
  const statements = new Set(spies.flatMap((spy) => spy.mock.calls.map(([sql]) => sql)));
  const steps = [...statements].flatMap((sql) =>
    tool
      .prepare(`EXPLAIN QUERY PLAN ${sql}`)
      .all()
      .map(({ detail }) => `${detail}, in: ${sql}`),
  );
  expect(steps.filter((step) => step.startsWith("SEARCH ready"))).not.toEqual([]);
  const slow = /^(SCAN (messages|ready|timers|links|progress|letters)|USE TEMP B-TREE)|AUTOMATIC/;
  expect(steps.filter((step) => slow.test(step))).toEqual([]);
});

test("a claim has nothing to step over with 100,000 messages behind a blocked key", async () => {
  const path = newPath();
  const transport = open(path);
  await transport.send("q", Array(100_001).fill(record("blocked", { key: "k" })));
  const worker = await consume(transport);
  (await worker.delivery(1)).settle({ kind: "retry", delay: 3_600_000, progress: undefined });
  await until("the retry is stored", () => worker.settled.length === 1);
  expect(connect(path).prepare("SELECT count(*) AS n FROM ready").get().n).toBe(0);

  await transport.send("q", [record("free", { key: "other" })]);
  await worker.delivery(2);
  expect(worker.bodies()).toEqual(["blocked", "free"]);
});

test("one commit settles a batch and claims the next", async () => {
  const transport = open();
  await transport.send("q", Array(2560).fill(record("m")));
  const commits = vi.spyOn(Database.prototype, "writeNow");
  const worker = await consume(transport, { concurrency: 256, onDelivery: (d) => d.settle(DONE) });
  await worker.drained();
  expect(worker.settled).toHaveLength(2560);
  expect(commits.mock.calls.length).toBeLessThanOrEqual(11);
});

test("messages that are postponed as they come are claimed by the hundred, and others are not held up", async () => {
  const transport = open();
  await transport.send("q", [...Array(100_000).fill(record("throttled")), record("free")]);
  const commits = vi.spyOn(Database.prototype, "writeNow");
  let most = 0;
  let running = 0;
  const worker = await consume(transport, {
    concurrency: 4,
    onDelivery(delivery) {
      most = Math.max(most, ++running);
      queueMicrotask(() => {
        running--;
        const later = { kind: "retry", delay: 3_600_000, progress: undefined };
        delivery.settle(delivery.record.body === "free" ? DONE : later);
      });
    },
  });
  await until("all are settled", () => worker.settled.length === 100_001);
  expect(worker.deliveries).toHaveLength(100_001);
  expect(most).toBeLessThanOrEqual(8);
  expect(commits.mock.calls.length).toBeLessThan(1000);
  expect(await transport.depth("q")).toMatchObject({ waiting: 100_000, delayed: 100_000, active: 0 });
});

test("messages that were claimed ahead go back to other workers once the handlers are slow", async () => {
  const transport = open();
  await transport.send("q", [...Array(300).fill(record("throttled")), ...Array(1000).fill(record("slow"))]);
  const later = { kind: "retry", delay: 3_600_000, progress: undefined };
  const worker = await consume(transport, {
    onDelivery: (delivery) => delivery.record.body === "throttled" && delivery.settle(later),
  });
  await worker.delivery(308);
  await until("it holds only what it runs", async () => (await transport.depth("q")).active <= 16);
  expect(worker.lost).toEqual([]);
  expect(worker.deliveries.length).toBeLessThanOrEqual(316);
});

test("a commit does not write the ids of parked messages again", async () => {
  const transport = open();
  await transport.send("q", Array(10_000).fill(record("parked")));
  let parked = 0;
  const worker = await consume(transport, {
    parked: () => parked,
    onDelivery: (delivery) => (delivery.record.body === "parked" ? parked++ : delivery.settle(DONE)),
  });
  await worker.delivery(10_000);

  const writes = vi.spyOn(Database.prototype, "run");
  await transport.send("q", [record("quick")]);
  await until("it is settled", () => worker.settled.length === 1);
  expect(JSON.stringify(writes.mock.calls).length).toBeLessThan(10_000);
  expect(await transport.depth("q")).toMatchObject({ active: 10_000 });
});

/** As another process sends it: this process is not told. */
const SEND = `
  INSERT INTO messages (id, queue, due, body) VALUES (1, 'q', 0, 'from afar');
  INSERT INTO ready VALUES ('q', 1)`;

test("an idle worker writes nothing, reads little, and finds a message in 250 ms with no event", async () => {
  const path = newPath();
  const transport = open(path);
  vi.useFakeTimers();
  const worker = await consume(transport);
  const reads = vi.spyOn(Database.prototype, "rows");
  const writes = vi.spyOn(Database.prototype, "run");
  vi.advanceTimersByTime(10_000);
  expect(reads.mock.calls.length).toBeLessThan(150);
  expect(writes).not.toHaveBeenCalled();

  connect(path).exec(SEND);
  vi.advanceTimersByTime(250);
  expect(worker.bodies()).toEqual(["from afar"]);
  // Node's own clearImmediate must not be given a fake one.
  await transport.close();
});

test("a file-system event wakes an idle worker whose timers never fire", async () => {
  const path = newPath();
  const transport = open(path);
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "performance"] });
  const worker = await consume(transport);
  await nextTurn();
  vi.advanceTimersByTime(1000);

  connect(path).exec(SEND);
  await worker.delivery(1);
  await transport.close();
});

test("a sender's announcement raises a file-system event, also straight after the worker's own write", async () => {
  const db = new Database(newPath());
  db.checkWritable();
  const woken = vi.fn();
  const changes = new ChangeListener(db, "q", woken);
  changes.unwatch();
  changes.watch();

  // Another queue's announcement can reach it only through the file.
  announceArrival(db, "other");
  expect(woken).not.toHaveBeenCalled();
  await until("it wakes", () => woken.mock.calls.length > 0);
  changes.close();
  db.close();
});

test("on a disk with slow syncs, a commit still settles many messages", async () => {
  const Job = message("job", z.number());
  const handlers = [handler(Job, { name: "run", handle: async () => {} })];
  const room = createPostroom({ url: `sqlite:${newPath()}`, handlers, logger: pino({ enabled: false }) });
  await room.sendMany(Job, [...Array(300).keys()]);
  const { run } = Database.prototype;
  let commits = 0;
  vi.spyOn(Database.prototype, "run").mockImplementation(function (this: Database, sql, ...values) {
    if (sql === "BEGIN IMMEDIATE") {
      commits++;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 60);
    }
    return run.call(this, sql, ...values);
  });
  expect(await room.drain()).toMatchObject({ handled: 300 });
  await room.close();
  expect(commits).toBeLessThan(100);
});
