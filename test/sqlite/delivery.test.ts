import fc from "fast-check";
import { expect, test } from "vitest";
import { toBuffer } from "../../src/records/record.js";
import { until } from "../support/wait.js";
import { consume, DONE, letter, newPath, open, record } from "./rig.js";

const PROGRESS = { attempts: 1, completed: ["a"], failures: [] };
const settleAtOnce = { onDelivery: (delivery) => delivery.settle(DONE) };

test("records outlive the connection, come in the order sent, and are gone once done", async () => {
  const path = newPath();
  const bodies = Array.from({ length: 5000 }, (_, n) => `m${n}`);
  const sender = open(path);
  await sender.send(
    "q",
    bodies.map((body) => record(body)),
  );
  await sender.close();

  const transport = open(path);
  const worker = await consume(transport, settleAtOnce);
  await worker.drained();
  expect(worker.bodies()).toEqual(bodies);
  expect(worker.settled).toHaveLength(5000);
  expect(await transport.depth("q")).toEqual({ waiting: 0, active: 0, delayed: 0 });
});

test("every field of any record comes back as it was sent", async () => {
  const text = fc.oneof(fc.string({ unit: "binary" }), fc.constantFrom("", "\0", "a\0b", "\ufeff1", "007"));
  const bytes = fc.option(fc.oneof(text, fc.uint8Array()));
  const optional = fc.option(text, { nil: undefined });
  const fields = { body: bytes, key: bytes, headers: fc.array(fc.tuple(text, bytes)) };
  const records = [
    ...fc.sample(fc.record({ ...fields, id: optional, type: optional, jobName: optional }), {
      seed: 7,
      numRuns: 1000,
    }),
    record(new Uint8Array(0), { key: new Uint8Array(0) }),
    record(Buffer.alloc(0), { key: "" }),
    record(Buffer.alloc(9 * 2 ** 20, 0xfe)),
    record("é".repeat(20_000), { replay: { replays: 2, completed: ["a"], originalBody: null } }),
  ];
  const exact = (value) => (value === null ? null : toBuffer(value).toString("base64"));
  const view = ({ body, key, headers, id, type, jobName, replay }) =>
    JSON.stringify([
      exact(body),
      exact(key),
      headers.map(([n, v]) => [n, exact(v)]),
      id,
      type,
      jobName,
      replay,
    ]);

  const transport = open();
  await transport.send("q", records);
  const worker = await consume(transport, settleAtOnce);
  await worker.drained();
  expect(worker.deliveries.map(({ record }) => view(record)).sort()).toEqual(records.map(view).sort());
});

test("a key is held through a retry, is one key as text or bytes, and is freed by a dead letter", async () => {
  const transport = open();
  await transport.send("q", [record("first", { key: "é" }), record("second", { key: Buffer.from("é") })]);
  const worker = await consume(transport);
  const first = await worker.delivery(1);
  first.settle({ kind: "retry", delay: 50, progress: PROGRESS });

  const again = await worker.delivery(2);
  expect(again).toMatchObject({ source: first.source, progress: PROGRESS, interrupted: false });
  again.settle({ kind: "dead", letter: letter("L") });
  await worker.delivery(3);
  expect(worker.bodies()).toEqual(["first", "first", "second"]);
  expect(await transport.letters("q").get(["L"])).toEqual([letter("L")]);
});

test("an empty key is a key", async () => {
  const transport = open();
  await transport.send("q", [record("a", { key: "" }), record("b", { key: new Uint8Array(0) }), record("c")]);
  const worker = await consume(transport);
  await worker.delivery(2);
  expect(worker.bodies()).toEqual(["a", "c"]);
});

test("a delayed record comes no sooner than asked, and holds up neither its key nor a drain", async () => {
  const transport = open();
  const sentAt = Date.now();
  await transport.send("q", [
    record("never", { key: "k", delay: Number.MAX_SAFE_INTEGER }),
    record("now", { key: "k" }),
    record("soon", { key: "k", delay: 300 }),
  ]);
  const worker = await consume(transport, settleAtOnce);
  await worker.delivery(2);
  expect(Date.now() - sentAt).toBeGreaterThanOrEqual(300);
  await worker.drained();
  expect(worker.bodies()).toEqual(["now", "soon"]);
  expect(await transport.depth("q")).toEqual({ waiting: 1, active: 0, delayed: 1 });
});

test("a claim and a pending retry both keep the queue from being drained", async () => {
  const transport = open();
  await transport.send("q", [record("a")]);
  const worker = await consume(transport);
  const delivery = await worker.delivery(1);
  expect(await worker.consumer.drained()).toBe(false);
  expect(await transport.depth("q")).toEqual({
    waiting: 1,
    active: 1,
    delayed: 0,
    oldestAgeMs: expect.any(Number),
  });

  delivery.settle({ kind: "retry", delay: 3_600_000, progress: undefined });
  await until("the retry is stored", () => worker.settled.length === 1);
  expect(await worker.consumer.drained()).toBe(false);
  expect(await transport.depth("q")).toMatchObject({ waiting: 1, active: 0, delayed: 1 });
});

test("at most twice the concurrency is unsettled", async () => {
  const transport = open();
  await transport.send("q", Array(500).fill(record("m")));
  let unsettled = 0;
  let most = 0;
  const worker = await consume(transport, {
    concurrency: 4,
    onDelivery(delivery) {
      most = Math.max(most, ++unsettled);
      setTimeout(() => (unsettled--, delivery.settle(DONE)), 1);
    },
  });
  await worker.drained();
  expect(most).toBeGreaterThanOrEqual(4);
  expect(most).toBeLessThanOrEqual(8);
});

test("closing stores what was settled and hands back the rest unmarked", async () => {
  const transport = open();
  await transport.send("q", [record("done"), record("kept")]);
  const first = await consume(transport);
  await (await first.delivery(2)).checkpoint(PROGRESS);
  first.deliveries[0].settle(DONE);
  await first.close();
  expect(first.settled).toEqual([first.deliveries[0]]);

  const second = await consume(transport);
  expect(await second.delivery(1)).toMatchObject({ progress: PROGRESS, interrupted: false });
  expect(second.bodies()).toEqual(["kept"]);
});

test("no two records share a source, even in a file that was deleted and made again", async () => {
  const sources = [];
  for (const transport of [open(), open()]) {
    const worker = await consume(transport, settleAtOnce);
    for (const n of [1, 2]) {
      await transport.send("q", [record("same")]);
      sources.push((await worker.delivery(n)).source);
      await worker.drained();
    }
  }
  expect(new Set(sources).size).toBe(4);
});
