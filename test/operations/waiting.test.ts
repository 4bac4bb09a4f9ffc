import { deserialize, serialize } from "node:v8";
import { handler, inbound, message, RetryLaterError, throttle } from "postroom";
import { expect, test } from "vitest";
import { z } from "zod";
import { check } from "../../src/operations/check.js";
import { peek } from "../../src/operations/peek.js";
import { newQueue } from "../dead-letters/rig.js";
import { collect, until } from "../support/wait.js";

const CARD = "4111111111111111";
const schema = z.object({ n: z.number(), card: z.string().optional(), note: z.string().optional() });
const Order = message("Order", schema, { redact: ["card"], aliases: ["Purchase"] });
const take = (type, options = {}) => handler(type, { name: "take", handle() {}, ...options });
const peeked = (room, options = {}) => collect(peek(room.waiting("default"), options));

test("peek finds the type and the id as a worker would, with or without the handlers", async () => {
  const open = newQueue();
  const { room } = open([take(Order)]);
  const event = {
    specversion: "1.0",
    source: "shop",
    id: "e-1",
    type: "Purchase",
    data: { n: 1, card: CARD },
  };
  await room.sendRaw([{ body: JSON.stringify(event) }, { body: Uint8Array.of(255, 0) }, { body: null }]);

  expect(await peeked(room, { type: "order" })).toMatchObject([
    { messageId: "e-1", type: "Order", payload: '{"n":1,"card":"[redacted]"}', hidden: false },
  ]);
  expect(await peeked(room, { where: { n: 1 } })).toHaveLength(1);
  const bare = open().room;
  expect(await peeked(bare)).toMatchObject([
    { messageId: "e-1", type: "Purchase", body: "[redacted]", payload: undefined, hidden: true },
    { type: null, body: "[redacted]" },
    { type: null, body: null },
  ]);
  expect((await peeked(bare, { reveal: true }))[1].bodyBase64).toBe("/wA=");
});

test("a blind search cannot find a masked value, nor anything in a hidden body", async () => {
  const open = newQueue();
  const { room } = open([take(Order)]);
  await room.sendRaw([{ type: "Order", body: `{"n":1,"card":"${CARD}","note":"Zo\\u00eb"}` }]);
  const counts = (searched, more) =>
    Promise.all(
      [{ grep: CARD }, { where: { card: CARD } }, { grep: "zoë" }].map(
        async (filter) => (await peeked(searched, { ...filter, ...more })).length,
      ),
    );
  expect(await counts(room, {})).toEqual([0, 0, 1]);
  expect(await counts(open().room, {})).toEqual([0, 0, 0]);
  expect(await counts(room, { blind: false })).toEqual([1, 1, 1]);
  expect(await counts(open().room, { blind: false })).toEqual([1, 1, 1]);
});

test("peek searches and masks what inbound decodes", async () => {
  const decode = async (body) => deserialize(body);
  const { room } = newQueue()([take(Order), inbound("default", { type: Order, decode })]);
  await room.sendRaw([1, 2].map((n) => ({ body: serialize({ n, card: CARD, note: `Zoë ${n}` }) })));
  for (const filter of [{ where: { n: 2 } }, { grep: "Zoë 2" }]) {
    const found = await peeked(room, filter);
    expect(found).toMatchObject([{ payload: '{"n":2,"card":"[redacted]","note":"Zoë 2"}' }]);
    expect(found[0].body + Buffer.from(found[0].bodyBase64 ?? "", "base64")).not.toContain(CARD);
  }
});

test("check goes by stored progress, as a worker would", async () => {
  const open = newQueue();
  const options = { retry: { attempts: 5 } };
  const later = () => Promise.reject(new RetryLaterError(600_000));
  const { room } = open([take(Order, { canHandle: () => true, handle: later })], options);
  await room.send(Order, { n: 1 });
  const worker = await room.work();
  await until("it awaits a retry", async () => (await room.status()).delayed === 1);
  await worker.stop();
  const checked = (step) => check(open([step], options).room.waiting("default"));

  // A handler that has taken a message is not asked again.
  expect(await checked(take(Order, { canHandle: () => false }))).toMatchObject({
    wouldPass: 1,
    missingSteps: [],
  });
  expect(await checked(take(Order, { name: "renamed", canHandle: () => false }))).toMatchObject({
    wouldFail: 1,
    causes: [{ reason: "unhandled", count: 1 }],
    missingSteps: [{ step: "take", completed: 0, unfinished: 1 }],
  });
});

test("a stopped check reports how far it got", async () => {
  const { room } = newQueue()([take(Order)]);
  await room.sendMany(
    Order,
    Array.from({ length: 3000 }, (_, n) => ({ n })),
  );
  const stopping = new AbortController();
  const onProgress = ({ done, total }) => done > 0 && total === 3000 && stopping.abort();
  const { checked } = await check(room.waiting("default"), { signal: stopping.signal, onProgress });
  expect(checked).toBeGreaterThan(0);
  expect(checked).toBeLessThan(3000);
});

test("workers report what waits for each throttle, and peek names it", async () => {
  const hourly = throttle("hourly", { max: 1, per: 3_600_000 });
  const { room } = newQueue()([take(Order, { throttle: hourly })], { lease: 3000 });
  await room.sendMany(Order, [{ n: 1 }, { n: 2 }, { n: 3 }]);
  await room.work();
  const backlog = await until("a beat has it", async () => (await room.throttleBacklogs("default"))[0]);
  expect(backlog.name).toBe("hourly");
  expect(backlog.backlogMs).toBeGreaterThan(3_000_000);
  expect(await room.throttleBacklogs("other")).toEqual([]);
  expect((await peeked(room)).at(-1).throttles).toEqual(["hourly"]);
});

test("a queue that only a worker knows of is listed", async () => {
  const { room } = newQueue()([take(Order)]);
  await room.send(Order, { n: 1 }, { queue: "sent" });
  await room.work({ queues: ["idle"] });
  expect(await room.queues()).toEqual(["idle", "sent"]);
  expect(await room.status({ queue: "idle" })).toMatchObject({ workers: 1 });
});
