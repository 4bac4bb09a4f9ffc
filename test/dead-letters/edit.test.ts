import { randomUUID } from "node:crypto";
import { handler, message, PermanentError } from "postroom";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { checkEdit } from "../../src/dead-letters/check-edit.js";
import { unmaskEdit } from "../../src/redaction/unmask-edit.js";
import { newQueue } from "./rig.js";

const Order = message("Order", z.looseObject({ state: z.string() }), { redact: ["card"] });
const refuse = handler(Order, {
  name: "refuse",
  handle() {
    throw new PermanentError("No");
  },
});
const envelope = (payload) => JSON.stringify({ MessageType: "Order", Payload: payload });

/** Every valid message fails again, so its next letter shows what was sent. */
async function withLetters(records, options = {}) {
  const app = newQueue()([refuse], { concurrency: 1, ...options });
  await app.feed(records.map((each) => (typeof each === "string" ? { body: each } : each)));
  const edit = async (how) => {
    const result = await app.dead.replay({ all: true }, how);
    await app.room.drain();
    return { ...result, letters: await app.letters({}, { reveal: true }) };
  };
  return { ...app, edit };
}

describe("a patch", () => {
  test("leaves numbers as written, and the first bytes are kept through every later failure", async () => {
    const body = envelope('{"id":9007199254740993, "price":19.90, "state":null, "junk":1}');
    const { edit } = await withLetters([{ body, key: "k", headers: { trace: "t" } }]);
    expect((await edit({ patch: { state: "new", junk: null } })).letters).toMatchObject([
      { body: '{"id":9007199254740993,"price":19.90,"state":"new"}', originalBody: body, reason: "rejected" },
    ]);
    await edit({ patch: '{"price":1.10}' });
    expect((await edit({})).letters).toMatchObject([
      {
        body: '{"id":9007199254740993,"price":1.10,"state":"new"}',
        originalBody: body,
        type: "Order",
        key: "k",
        headers: { trace: "t" },
        replays: 3,
      },
    ]);
  });

  test("skips letters that it leaves invalid or cannot apply to, and does not touch them", async () => {
    const { edit, letters } = await withLetters([envelope("{}"), '{"type":', envelope('{"state":"a"}')]);
    const before = await letters({ limit: 2 }, { reveal: true });
    const result = await edit({ patch: { note: 1 } });
    expect(result).toMatchObject({ replayed: 1, skipped: 2 });
    expect(result.letters.slice(0, 2)).toEqual(before);
  });

  test("reaches the payload in the user's own envelope", async () => {
    const own = (value) => ({ type: value.kind, payload: value.inner.content });
    const { edit } = await withLetters(['{"kind":"Order","inner":{"content":{"price":19.90}}}'], {
      envelope: own,
    });
    expect((await edit({ patch: { state: "a" } })).letters[0].body).toBe('{"price":19.90,"state":"a"}');
  });

  test("must be a JSON object", async () => {
    const { dead } = await withLetters([envelope("{}")]);
    for (const patch of ["{state:1}", "[]", null, "null", { state: NaN }]) {
      await expect(dead.replay({ all: true }, { patch })).rejects.toThrow(/The patch/);
    }
    await expect(dead.replay({ all: true }, { patch: {}, body: "{}" })).rejects.toThrow("not both");
  });
});

describe("a new body", () => {
  test.each([
    ["a payload", envelope("{}"), '{"state":"a"}', '{"state":"a"}'],
    ["a fixed envelope", envelope("{}"), envelope('{"state":"a"}'), '{"state":"a"}'],
    ["an envelope, where the type was unreadable", '{"type":', envelope('{"state":"a"}'), '{"state":"a"}'],
    [
      "a payload with a type field",
      envelope("{}"),
      '{"type":"gift","state":"a"}',
      '{"type":"gift","state":"a"}',
    ],
  ])("may be %s", async (_, originalBody, body, sent) => {
    const { edit } = await withLetters([originalBody]);
    expect((await edit({ body })).letters).toMatchObject([{ type: "Order", body: sent, originalBody }]);
  });

  test("keeps original bytes that are not text", async () => {
    const { edit } = await withLetters([{ type: "Order", body: Buffer.of(0xff, 0x80) }]);
    expect((await edit({ body: Buffer.from('{"state":"a"}') })).letters[0].originalBodyBase64).toBe("/4A=");
  });

  test("is for one letter only", async () => {
    const { edit } = await withLetters([envelope("{}"), envelope("{}")]);
    await expect(edit({ body: '{"state":"a"}' })).rejects.toThrow("2 are selected");
  });

  test("can be checked first", async () => {
    const { dead, letters } = await withLetters([envelope("{}")]);
    const [{ id }] = await letters();
    expect(await checkEdit(dead, id, { body: '{"state":1}' })).toMatchObject({ issues: [{ path: "state" }] });
    expect(await checkEdit(dead, id, { body: '{"state":"a"}' })).toEqual({ passes: true });
    expect(await checkEdit(dead, "nope", {})).toBeUndefined();
  });
});

describe("a mask that is left in an edit", () => {
  test("stands for the stored value", async () => {
    const { edit, letters } = await withLetters([envelope('{"card":{"pan":4111.0},"state":0}')]);
    const [shown] = await letters();
    const edited = await edit({ body: shown.body.replace(":0", ':\\"a\\"') });
    expect(edited.letters[0].body).toBe('{"card":{"pan":4111.0},"state":"a"}');
    const patched = await edit({ patch: { card: "[redacted]", state: "b" } });
    expect(patched.letters[0].body).toBe('{"card":{"pan":4111.0},"state":"b"}');
  });

  test("is never sent", async () => {
    const { edit } = await withLetters([envelope('{"card":"4111"}')]);
    for (const body of ['{"moved":"[redacted]","state":"a"}', '{"card":"[redacted]1","state":"a"}']) {
      expect(await edit({ body })).toMatchObject({ replayed: 0, skipped: 1 });
    }
  });

  test("follows its element through an array, or is refused", () => {
    const list = (...items) => JSON.stringify(items.map(([n, card = "[redacted]"]) => ({ n, card })));
    const restore = (edited) => unmaskEdit(edited, list([1], [2]), list([1, "a"], [2, "b"]));
    expect(restore(list([2]))).toBe(list([2, "b"]));
    expect(restore(list([2], [1]))).toBe(list([2, "b"], [1, "a"]));
    expect(restore(list([1], [7]))).toBe(list([1, "a"], [7, "b"]));
    expect(restore(list([7]))).toBeUndefined();
    expect(restore(list([7], [1]))).toBeUndefined();
  });
});

test.each([{ patch: { total: 1 } }, { body: '{"total":1}' }, { transform: () => ({ total: 1 }) }])(
  "an edit stores a default that varies, as send does (%#)",
  async (edit) => {
    const seen = [];
    const Charge = message("Charge", z.object({ total: z.number(), id: z.string().default(randomUUID) }));
    const charge = handler(Charge, {
      name: "charge",
      handle({ id }) {
        seen.push(id);
        throw new PermanentError("No");
      },
    });
    const { feed, dead, room, letters } = newQueue()([charge]);
    await feed([{ type: "Charge", body: '{"total":"1"}' }]);
    await dead.replay({ all: true }, edit);
    await room.drain();
    expect(await letters()).toMatchObject([{ body: `{"total":1,"id":"${seen[0]}"}` }]);
  },
);
