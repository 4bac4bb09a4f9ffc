import { describe, expect, test } from "vitest";
import { search } from "../../src/dead-letters/search.js";
import { exported, many, newQueue } from "./rig.js";

const ago = (minutes) => new Date(Date.now() - minutes * 60_000).toISOString();
const error = { name: "Error", message: "Mailbox is full", stack: "" };

async function stocked() {
  const app = newQueue()();
  await app.dead.import([
    exported("a", { body: '{"total":5,"card":"4111-1"}', redact: ["card"] }),
    exported("b", {
      reason: "invalid",
      cause: "bbbbbbbb",
      step: null,
      type: "Order",
      recordType: undefined,
      failedAt: ago(180),
      body: JSON.stringify({ MessageType: "Order", Payload: '{"total":500,"name":"Zo\\u00eb"}' }),
    }),
    exported("c", {
      type: "Mail",
      failedAt: ago(1),
      key: "customer-7",
      body: '{"id":9007199254740993}',
      failures: [{ step: "notify", reason: "failed", error, attempts: 1 }],
    }),
    exported("d", {
      reason: "malformed",
      cause: "dddddddd",
      step: null,
      type: null,
      failedAt: ago(2),
      body: '{"type":',
    }),
  ]);
  return app;
}

test("each field narrows the selection, with no handlers", async () => {
  const { letters } = await stocked();
  for (const [selection, ids] of [
    [{}, "abcd"],
    [{ id: ["d", "a", "nope"] }, "ad"],
    [{ id: [] }, ""],
    [{ id: "a", reason: "invalid" }, ""],
    [{ type: "order" }, "b"],
    [{ type: ["Order", "Mail"] }, "bc"],
    [{ reason: "failed" }, "ac"],
    [{ cause: "bbbbbbbb" }, "b"],
    [{ cause: "b" }, ""],
    [{ step: "notify" }, "c"],
    [{ since: "2h" }, "cd"],
    [{ since: "3h30m", until: "2h" }, "b"],
    [{ until: "2026-01-01T01:00+01:00" }, "a"],
    [{ until: new Date(0) }, ""],
    [{ grep: "MAILBOX" }, "c"],
    [{ grep: "customer-7" }, "c"],
    [{ grep: "Zoë" }, "b"],
    [{ grep: '"total":500' }, "b"],
    [{ grep: ".*" }, ""],
    [{ where: { total: { $gte: 100 } } }, "b"],
    [{ where: { total: { $exists: false } } }, "c"],
    [{ where: { id: 9007199254740993n } }, "c"],
    [{ where: { id: 9007199254740992n } }, ""],
    [{ reason: "failed", limit: 1 }, "a"],
  ]) {
    expect([selection, (await letters(selection)).map(({ id }) => id).join("")]).toEqual([selection, ids]);
  }
});

test("a mistake is an error, and changes nothing", async () => {
  const { dead, letters } = await stocked();
  for (const [selection, complaint] of [
    [{ casue: "aaaaaaaa" }, 'Did you mean "cause"'],
    [{ ids: ["a"] }, 'Did you mean "id"'],
    [{ reason: "invalide" }, 'Did you mean "invalid"'],
    [{ cause: "" }, "not empty"],
    [{ cause: null }, "cause is null"],
    [{ id: [undefined] }, "id is null"],
    [{ grep: "" }, "not empty"],
    [{ since: "yesterday" }, "an age such as"],
    [{ since: "2" }, "an age such as"],
    [{ since: "2026-02-30" }, "a date such as"],
    [{ until: new Date(NaN) }, "a date such as"],
    [{ since: "1h", until: "2h" }, "Swap them"],
    [{ where: { total: { $gtee: 1 } } }, "$gtee"],
    [{ where: { total: undefined } }, "total"],
    [{ where: "total > 1" }, "must be an object"],
    [{ limit: 0 }, "1 or more"],
    [{ all: "no" }, "true or false"],
    ["a", "must be an object"],
    [["a"], "must be an object"],
    [null, "must be an object"],
  ]) {
    for (const run of [letters, dead.summary, dead.replay, dead.discard]) {
      await expect(run(selection)).rejects.toThrow(complaint);
    }
  }
  for (const selection of [undefined, {}, { cause: undefined }, { all: false }, { where: {} }]) {
    await expect(dead.replay(selection)).rejects.toThrow("Say which dead letters to replay");
    await expect(dead.discard(selection)).rejects.toThrow("Say which dead letters to discard");
  }
  await expect(dead.replay({ all: true }, { dryrun: true })).rejects.toThrow('Did you mean "dryRun"');
  await expect(dead.replay({ all: true, dryRun: true })).rejects.toThrow("dryRun is not an option");
  await expect(dead.discard({ all: true }, { dryRun: true })).rejects.toThrow("dryRun is not an option");
  await expect(dead.replay({ all: true }, { rate: 0 })).rejects.toThrow("above 0");
  expect(await letters()).toHaveLength(4);
});

test("list and get mask unless told to reveal", async () => {
  const { dead, letters } = await stocked();
  expect(JSON.stringify([await letters(), await dead.get("a")])).not.toContain("4111-1");
  expect((await letters({}, { reveal: true }))[0].body).toContain("4111-1");
  expect((await dead.get("a", { reveal: true })).body).toContain("4111-1");
  expect(await dead.get("nope")).toBeUndefined();
});

test("the summary has the largest cause first", async () => {
  const { dead, letters } = await stocked();
  const causes = await dead.summary();
  expect(causes.map(({ count }) => count)).toEqual([2, 1, 1]);
  expect(causes[0]).toEqual({
    variants: [{ text: "It is down.", count: 2 }],
    cause: "aaaaaaaa",
    reason: "failed",
    count: 2,
    types: ["Job", "Mail"],
    step: "work",
    error: "It is down.",
    firstAt: "2026-01-01T00:00:00.000Z",
    lastAt: (await letters({ id: "c" }))[0].failedAt,
  });
});

describe("a search", () => {
  test("counts letters over time, and its ids can be paged", async () => {
    const { dead, letters } = newQueue()();
    await dead.import(
      many(600, (n) => ({ failedAt: new Date(n * 1000).toISOString(), cause: n < 60 ? "x" : "y" })),
    );
    const { ids, histogram } = await search(dead, {}, { buckets: 10 });
    expect(histogram).toMatchObject({ start: 0, step: 60_000, counts: Array(10).fill(60) });
    expect(histogram.byCause.x).toEqual([60, ...Array(9).fill(0)]);
    for (const page of [ids.slice(50, 100), ids.slice(100)]) {
      expect((await letters({ id: page })).map(({ id }) => id)).toEqual(page);
    }
  });

  test("that is blind cannot be used to guess a masked value", async () => {
    const { dead } = await stocked();
    for (const selection of [{ grep: "4111-" }, { where: { card: "4111-1" } }]) {
      expect((await search(dead, selection)).ids).toEqual(["a"]);
      expect((await search(dead, selection, { blind: true })).ids).toEqual([]);
    }
  });
});

describe("discard", () => {
  test("deletes only after a yes, and only what it showed", async () => {
    const { dead, letters } = await stocked();
    expect(await dead.discard({ all: true }, { confirm: () => false })).toEqual({ discarded: 0 });
    const confirm = async (causes) => {
      await dead.import([exported("late")]);
      return causes[0].count === 2;
    };
    expect(await dead.discard({ reason: "failed" }, { confirm })).toEqual({ discarded: 2 });
    expect((await letters()).map(({ id }) => id)).toEqual(["b", "d", "late"]);
  });
});

describe("import", () => {
  test("is lossless, safe to repeat, and files letters under its own queue", async () => {
    const from = await stocked();
    const to = newQueue()(undefined, { queue: "other" });
    expect(await to.dead.import(from.dead.list({}, { reveal: true }))).toEqual({ imported: 4 });
    expect(await to.dead.import(from.dead.list({}, { reveal: true }))).toEqual({ imported: 0 });
    const originals = await from.letters({}, { reveal: true });
    expect(await to.letters({}, { reveal: true })).toEqual(
      originals.map((each) => ({ ...each, queue: "other" })),
    );
  });

  test("refuses letters that are masked, newer or broken", async () => {
    const { dead, letters } = newQueue()();
    for (const [bad, complaint] of [
      [await (await stocked()).dead.get("a"), "in place of its values"],
      [exported("x", { version: 2 }), "Dead letter 2 has format version 2"],
      [exported("x", { body: undefined }), "one of body and bodyBase64"],
      [exported("x", { body: undefined, bodyBase64: "not base64!" }), "bodyBase64 must be base64"],
      [exported("x", { failedAt: "today" }), "failedAt must be a time"],
      [exported("x", { completed: undefined }), "completed is missing"],
      [[], "not a JSON object"],
    ]) {
      await expect(dead.import([exported("good"), bad])).rejects.toThrow(complaint);
    }
    expect(await letters()).toEqual([]);
  });
});
