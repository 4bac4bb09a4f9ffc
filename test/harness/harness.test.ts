import { pino } from "pino";
import { handler, listener, message, PermanentError, service, token } from "postroom";
import { createHarness } from "postroom/testing";
import { expect, test, vi } from "vitest";
import { z } from "zod";

const Order = message("Order", z.object({ id: z.string(), total: z.number() }), { key: (m) => m.id });
const order = { id: "o-1", total: 5 };
const harnessOf = (handle, options = {}) =>
  createHarness({ handlers: [handler(Order, { name: "take", handle })], ...options });

test("reports the outcome, the steps and what they sent, even of a type that is not registered", async () => {
  const Billed = message("Billed", z.object({ at: z.coerce.date() }), { queue: "billing" });
  const harness = harnessOf((m, ctx) => ctx.send(Billed, { at: "2026-01-01" }, { key: ctx.key, delay: 5 }));
  expect(await harness.deliver(Order, order)).toMatchObject({
    outcome: "done",
    reason: null,
    ran: ["take"],
    completed: ["take"],
    sent: [
      { type: "Billed", payload: { at: new Date("2026-01-01") }, queue: "billing", key: "o-1", delay: 5 },
    ],
    errors: [],
    issues: [],
    delay: null,
  });
});

test("a payload that its schema refuses ends dead, as from a careless producer", async () => {
  expect(await harnessOf(vi.fn()).deliver(Order, { id: 1 })).toMatchObject({
    outcome: "dead",
    reason: "invalid",
    ran: [],
    issues: [{ path: "id" }, { path: "total" }],
    errors: [{ step: null, name: "InvalidPayload" }],
  });
});

test("a payload that JSON cannot hold is refused", async () => {
  await expect(harnessOf(vi.fn()).deliver(Order, { id: "a", total: NaN })).rejects.toThrow(/total/);
});

test("takes raw text, bytes, or a record", async () => {
  const handle = vi.fn();
  const harness = harnessOf((m, ctx) => handle(m, ctx.key, ctx.headers));
  const envelope = JSON.stringify({ type: "Order", data: order });
  await harness.deliverRaw(envelope);
  await harness.deliverRaw(Buffer.from(envelope));
  await harness.deliverRaw({ body: JSON.stringify(order), type: "Order", key: "k", headers: { a: "b" } });
  expect(handle.mock.calls).toEqual([
    [order, null, {}],
    [order, null, {}],
    [order, "k", { a: "b" }],
  ]);
  await expect(harness.deliverRaw(order)).rejects.toThrow(/use deliver/);
});

test("retry and replay carry a message on, and refuse any other outcome", async () => {
  const flaky = vi
    .fn()
    .mockRejectedValueOnce(new Error("down"))
    .mockRejectedValueOnce(new PermanentError("no"));
  const handlers = [
    listener(Order, { name: "a", handle() {} }),
    listener(Order, { name: "b", handle: flaky }),
  ];
  const first = await createHarness({ handlers }).deliver(Order, order);
  expect(first).toMatchObject({
    outcome: "retry",
    ran: ["a", "b"],
    errors: [{ step: "b", message: "down" }],
  });
  await expect(first.replay()).rejects.toThrow('replay() needs the outcome "dead", but this one is "retry".');
  const second = await first.retry();
  expect(second).toMatchObject({ outcome: "dead", ran: ["b"], errors: [{ step: "b", message: "no" }] });
  await expect(second.retry()).rejects.toThrow(/needs the outcome "retry"/);
  expect(await second.replay()).toMatchObject({ outcome: "done", ran: ["b"], completed: ["a", "b"] });
});

test("a replaced service is never made or closed, and can be replaced after its first use", async () => {
  const [close, seen] = [vi.fn(), []];
  const Db = service("db", async () => "real", { close });
  const use = (m, ctx) => ctx.get(Db).then((db) => seen.push(db));
  const faked = harnessOf(use).replace(Db, "fake");
  await faked.deliver(Order, order);
  await faked.close();
  expect(close).not.toHaveBeenCalled();

  const real = harnessOf(use);
  await real.deliver(Order, order);
  await real.replace(Db, "later").deliver(Order, order);
  await real.close();
  expect(seen).toEqual(["fake", "real", "later"]);
  expect(close.mock.calls).toEqual([["real"]]);
});

test("close reports a service that cannot be closed", async () => {
  const Db = service("db", () => 1, { close: () => Promise.reject(new Error("stuck")) });
  const harness = harnessOf((m, ctx) => ctx.get(Db));
  await harness.deliver(Order, order);
  await expect(harness.close()).rejects.toThrow('The service "db" could not be closed.');
});

test("ctx.log goes to the given logger", async () => {
  const lines = [];
  const logger = pino({}, { write: (line) => lines.push(JSON.parse(line)) });
  await harnessOf((m, ctx) => ctx.log.info("hello"), { logger }).deliver(Order, order, { id: "m-1" });
  expect(lines).toMatchObject([{ msg: "hello", messageId: "m-1", type: "Order", step: "take", attempt: 1 }]);
});

test("wrong usage says what to do", () => {
  expect(() => createHarness()).toThrow("options is missing");
  expect(() => createHarness({})).toThrow("handlers is missing");
  expect(() => createHarness({ handlers: Promise.resolve([]) })).toThrow("await loadHandlers");
  expect(() => createHarness({ handlers: [], timout: 1 })).toThrow('Did you mean "timeout"');
  expect(() => harnessOf(vi.fn()).replace(token("t"), 1)).toThrow("made by service()");
});
