import { once } from "node:events";
import { database, DeferError, handler, middleware, PermanentError, RetryLaterError } from "postroom";
import { createHarness } from "postroom/testing";
import { describe, expect, test } from "vitest";
import { Job } from "./setup.js";

const range = (count) => Array.from({ length: count }, (_, n) => n);

/** Delivers `count` messages at once to a batch handler, and notes the numbers in each call. */
async function batchOf(count, handle, { step = {}, more = [], ...options } = {}) {
  const calls = [];
  const noting = (items) => (calls.push(items.map(({ payload }) => payload.n)), handle(items, calls.length));
  const batch = handler(Job, { name: "b", batch: { size: count, wait: 60_000, handle: noting }, ...step });
  const harness = createHarness({ handlers: [batch, more], ...options });
  const results = await Promise.all(range(count).map((n) => harness.deliver(Job, { n }, { id: `m${n}` })));
  const ending = (outcome) => range(count).filter((n) => results[n].outcome === outcome);
  return { calls, results, ending, harness };
}

const refusing =
  (isBad, error = new Error("bad row")) =>
  (items) => {
    if (items.some(({ payload }) => isBad(payload.n))) throw error;
  };

test("fail() fails one item as its own handle would, and the others' sends are published", async () => {
  const { calls, results } = await batchOf(3, async (items) => {
    for (const { payload, ctx } of items) await ctx.send(Job, payload);
    items[1].fail(new PermanentError("no"));
    items[2].fail(new DeferError(9));
  });
  expect(calls).toEqual([[0, 1, 2]]);
  expect(results).toMatchObject([
    { outcome: "done", ran: ["b"], sent: [{ payload: { n: 0 } }] },
    { reason: "rejected", sent: [] },
    { outcome: "retry", delay: 9, errors: [], sent: [] },
  ]);
});

describe("a throw", () => {
  test.each([0, 1, 250, 499].flatMap((bad) => [1, 8].map((attempts) => [bad, attempts])))(
    "by row %i of 500 fails that row alone, with %i attempts",
    async (bad, attempts) => {
      const { calls, ending } = await batchOf(
        500,
        refusing((n) => n === bad),
        { retry: { attempts } },
      );
      expect(ending(attempts === 1 ? "dead" : "retry")).toEqual([bad]);
      expect(ending("done")).toHaveLength(499);
      expect(calls.length).toBeLessThanOrEqual(19);
    },
  );

  test("by every tenth row fails those rows alone", async () => {
    const { ending } = await batchOf(
      200,
      refusing((n) => n % 10 === 0),
    );
    expect(ending("retry")).toEqual(range(20).map((n) => n * 10));
  });

  test("in an outage leads to few calls, and each item spends one attempt", async () => {
    const { calls, results } = await batchOf(
      500,
      refusing(() => true),
    );
    expect(calls.length).toBeLessThanOrEqual(1 + 2 * 9);
    expect(results.every(({ outcome, errors }) => outcome === "retry" && errors.length === 1)).toBe(true);
  });

  test("in an outage gives the items one delay, so that they come back as one batch", async () => {
    const { results } = await batchOf(
      100,
      refusing(() => true),
    );
    expect(new Set(results.map(({ delay }) => delay)).size).toBe(1);
  });

  test.each([
    ["the last attempt", new Error("down"), 1],
    ["a PermanentError", new PermanentError("no"), 8],
  ])(
    "makes a dead letter only of an item that failed in a call of its own: %s",
    async (_, error, attempts) => {
      const { calls, ending } = await batchOf(
        64,
        refusing((n) => n < 60, error),
        { retry: { attempts } },
      );
      expect(ending("dead")).toEqual(range(60));
      expect(calls.filter((call) => call.length === 1).flat()).toEqual(expect.arrayContaining(range(60)));
    },
  );

  test.each([
    [new DeferError(40), 0],
    [new RetryLaterError(40), 1],
  ])("of %s applies to every item, with no further call", async (error, errors) => {
    const { calls, results } = await batchOf(
      4,
      refusing(() => true, error),
    );
    expect(calls).toHaveLength(1);
    for (const result of results) expect([result.delay, result.errors.length]).toEqual([40, errors]);
  });

  test("drops the call's sends, and a later call's have the same ids", async () => {
    const ids = [];
    const { results } = await batchOf(2, async (items, call) => {
      ids.push(await items[0].ctx.send(Job, { n: 9 }));
      if (call === 1) throw new Error("once");
    });
    expect(results[0].sent.map(({ id }) => id)).toEqual([ids[0]]);
  });
});

test("a time-out aborts every item's signal, and the smaller calls get fresh ones", async () => {
  const { ending } = await batchOf(
    4,
    async (items) => {
      expect(items.some(({ ctx }) => ctx.signal.aborted)).toBe(false);
      if (items.some(({ payload }) => payload.n === 2))
        await Promise.all(items.map(({ ctx }) => once(ctx.signal, "abort")));
    },
    { timeout: 50, more: middleware((ctx, next) => next()) },
  );
  expect(ending("retry")).toEqual([2]);
});

test("middleware sees each message's own result, and its sends do not share ids with the item's", async () => {
  const seen = [];
  const around = middleware(async (ctx, next) => {
    await ctx.send(Job, { n: 10 });
    await next().catch((error) => seen.push([ctx.id, error.message]));
    await ctx.send(Job, { n: 12 });
  });
  const { results } = await batchOf(
    2,
    async ([first, second]) => (await first.ctx.send(Job, { n: 11 }), second.fail(new Error("no"))),
    { more: around },
  );
  expect(seen).toEqual([["m1", "no"]]);
  expect(results[0].sent.map(({ payload }) => payload.n)).toEqual([10, 11, 12]);
  expect(new Set(results[0].sent.map(({ id }) => id)).size).toBe(3);
});

test("with a transaction, fail() rolls the call back, and items that have a mark are left out", async () => {
  const Db = database("db", () => "transaction");
  const { calls, results, harness } = await batchOf(
    3,
    async (items) => {
      for (const { payload, ctx, fail } of items) {
        await ctx.send(Job, payload, { headers: { db: ctx.get(Db) } });
        if (payload.n === 1) fail(new Error("no"));
      }
    },
    { step: { transaction: Db } },
  );
  expect(results.map(({ outcome, sent }) => [outcome, sent.length])).toEqual([
    ["done", 1],
    ["retry", 0],
    ["done", 1],
  ]);
  expect(results[0].sent[0].headers.db).toBe("transaction");
  const again = await Promise.all([0, 7].map((n) => harness.deliver(Job, { n }, { id: `m${n}` })));
  expect(again).toMatchObject([{ completed: ["b"], ran: [] }, { ran: ["b"] }]);
  expect(calls).toEqual([[0, 1, 2], [0, 2], [7]]);
});
