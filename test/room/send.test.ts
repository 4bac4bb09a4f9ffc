import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { pino } from "pino";
import { createPostroom, handler, message } from "postroom";
import { expect, onTestFinished, test } from "vitest";
import { z } from "zod";
import { project } from "../support/cli.js";
import { collect, gate, until } from "../support/wait.js";

const Count = message("Count", z.object({ n: z.number(), note: z.string().optional() }), { key: () => "k" });

function open(type = Count) {
  const seen = [];
  const handlers = [handler(type, { name: "see", handle: (m, ctx) => void seen.push({ ...m, ctx }) })];
  const url = `sqlite:${join(project(), "queue.db")}`;
  const room = createPostroom({ url, handlers, logger: pino({ enabled: false }) });
  onTestFinished(() => room.close());
  return { room, seen, url };
}

test("send resolves with the id that the handler then sees, and passes its options on", async () => {
  const { room, seen } = open();
  const id = await room.send(Count, { n: 1 }, { key: "mine", headers: { tenant: "t1" } });
  await room.drain();
  expect(seen).toHaveLength(1);
  const { ctx } = seen[0];
  expect([ctx.id, ctx.key, ctx.headers]).toEqual([id, "mine", { tenant: "t1" }]);
});

test("a refused send has every issue, and does not fail the sends beside it", async () => {
  const { room } = open();
  const sends = [{ n: 1 }, { n: "x", note: 2 }, { n: 3 }].map((input) => room.send(Count, input));
  const [first, second, third] = await Promise.allSettled(sends);
  expect([first.status, third.status]).toEqual(["fulfilled", "fulfilled"]);
  expect(second.reason.issues.map(({ path }) => path)).toEqual(["n", "note"]);
  expect(await room.status()).toMatchObject({ waiting: 2 });
});

test("sends keep the order of the calls, however long an async schema takes for each", async () => {
  const slowFirst = z.object({ n: z.number() }).refine(({ n }) => sleep(n === 0 ? 30 : 0, true));
  const Slow = message("Slow", slowFirst, { key: () => "k" });
  const { room, seen } = open(Slow);
  await Promise.all([0, 1, 2].map((n) => room.send(Slow, { n })));
  await room.drain();
  expect(seen.map(({ n }) => n)).toEqual([0, 1, 2]);
});

test("a type's own queue is the default, and the option beats it", async () => {
  const Billed = message("Billed", z.object({}), { queue: "billing" });
  const { room } = open(Billed);
  await room.send(Billed, {});
  await room.sendMany(Billed, [{}, {}], { queue: "audit" });
  const depths = await Promise.all(["default", "billing", "audit"].map((queue) => room.status({ queue })));
  expect(depths.map(({ waiting }) => waiting)).toEqual([0, 1, 2]);
});

test("one bad item of an array sends none, and is named", async () => {
  const { room } = open();
  const inputs = [...Array.from({ length: 5000 }, (_, n) => ({ n })), { n: "x" }];
  await expect(room.sendMany(Count, inputs)).rejects.toMatchObject({
    message: expect.stringContaining("Item 5000"),
    sent: 0,
  });
  expect(await room.status()).toMatchObject({ waiting: 0 });
});

test("a generator is sent up to its first bad item, and the error says how far", async () => {
  const { room } = open();
  function* inputs() {
    for (let n = 0; n < 2500; n++) yield { n };
    yield { n: "x" };
    yield { n: 0 };
  }
  await expect(room.sendMany(Count, inputs())).rejects.toMatchObject({ sent: 2500 });
  expect(await room.status()).toMatchObject({ waiting: 2500 });
});

test("what a slow source has yielded is stored while it is still thinking", async () => {
  const { room } = open();
  const more = gate();
  async function* inputs() {
    yield { n: 1 };
    await more.opened;
    yield { n: 2 };
  }
  const sending = room.sendMany(Count, inputs());
  await until("the first is stored", async () => (await room.status()).waiting === 1);
  more.open();
  expect(await sending).toEqual({ sent: 2 });
});

test("sendRaw copies bytes, so a generator may reuse its buffer", async () => {
  const { room } = open();
  function* messages() {
    const body = Buffer.alloc(1);
    for (const char of "abc") yield { body: body.fill(char) };
  }
  await room.sendRaw(messages());
  await room.drain();
  expect((await collect(room.deadLetters().list())).map(({ body }) => body)).toEqual(["a", "b", "c"]);
});

test.each([
  [[{ body: { n: 1 } }], /body must be text, bytes or null/],
  [[{ payload: "x" }], /body is missing/],
  [["{}"], /object with a body/],
  [[null], /object with a body/],
  [[{ body: "x", headers: { a: 1 } }], /headers must be/],
  [{ body: "x" }, /array or another iterable/],
])("sendRaw refuses %j", async (messages, error) => {
  await expect(open().room.sendRaw(messages)).rejects.toThrow(error);
});

test("close waits for a send under way, and later calls are refused", async () => {
  const { room, url } = open();
  const sending = room.send(Count, { n: 1 });
  await room.close();
  await sending;
  await expect(room.send(Count, { n: 2 })).rejects.toThrow(/has been closed/);
  await expect(room.work()).rejects.toThrow(/has been closed/);
  const again = createPostroom({ url });
  onTestFinished(() => again.close());
  expect(await again.status()).toMatchObject({ waiting: 1 });
});

test("arrays keep their place among sends made side by side", async () => {
  const { room, seen } = open();
  await Promise.all([
    room.sendMany(Count, [{ n: 0 }, { n: 1 }]),
    room.sendRaw([{ type: "Count", key: "k", body: '{"n":2}' }]),
    room.send(Count, { n: 3 }),
  ]);
  await room.drain();
  expect(seen.map(({ n }) => n)).toEqual([0, 1, 2, 3]);
});

test("an array that needs several writes is stored whole", async () => {
  const { room } = open();
  const inputs = Array.from({ length: 4001 }, (_, n) => ({ n }));
  expect(await room.sendMany(Count, inputs)).toEqual({ sent: 4001 });
  expect(await room.status()).toMatchObject({ waiting: 4001 });
});

test("an array is sent as it was at the call, though it is emptied and the room closed at once", async () => {
  const { room } = open();
  const buffer = [{ n: 1 }, { n: 2 }];
  const sending = room.sendMany(Count, buffer);
  buffer.length = 0;
  await room.close();
  expect(await sending).toEqual({ sent: 2 });
});
