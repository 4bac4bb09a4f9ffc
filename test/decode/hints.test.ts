import { type as ark } from "arktype";
import * as v from "valibot";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { causeOf } from "../../src/dead-letters/cause.js";
import { message } from "../../src/define/message.js";
import { read, UPDATE } from "./reading.js";

const AN_UPDATE = { type: "UI_UPDATE", payload: UPDATE };
const unknown = (type) => ({ reason: "unknown-type", type });

describe("a field named type that names no registered type", () => {
  const options = { queue: "UI_UPDATE" };

  test.each(["type", "Type"])("gives way to the queue's type (%s)", async (field) => {
    expect(await read({ body: { [field]: "savings", ...UPDATE } }, options)).toMatchObject(AN_UPDATE);
  });

  test.each([
    { type: "Other", data: UPDATE },
    { messageType: "Other", ...UPDATE },
    { messageType: "Other", type: "savings", ...UPDATE },
    { specversion: "1.0", type: "Other" },
  ])("does not give way as part of an envelope: %j", async (body) => {
    expect(await read({ body }, options)).toMatchObject(unknown("Other"));
  });

  test("is unknown if the queue has no type", async () => {
    expect(await read({ body: { type: "savings", ...UPDATE } })).toMatchObject(unknown("savings"));
  });
});

describe.each(["__TypeId__", "NServiceBus.EnclosedMessageTypes"])("an unregistered %s header", (name) => {
  const headers = { [name]: "java.util.HashMap" };

  test("gives way to a body or an envelope option that names a type", async () => {
    expect(await read({ headers, body: { type: "UI_UPDATE", data: UPDATE } })).toMatchObject(AN_UPDATE);
    expect(await read({ headers, body: { eventType: "UI_UPDATE", ...UPDATE } })).toMatchObject(AN_UPDATE);
    const envelope = ({ kind, body }) => ({ type: kind, payload: body });
    expect(await read({ headers, body: { kind: "UI_UPDATE", body: UPDATE } }, { envelope })).toMatchObject(
      AN_UPDATE,
    );
  });

  test.each([UPDATE, { type: "savings", ...UPDATE }, "not JSON", null])(
    "gives way to nothing else: %j",
    async (body) => {
      for (const envelope of [undefined, (value) => value.a.b]) {
        const result = await read({ headers, body }, { queue: "UI_UPDATE", envelope });
        expect(result).toMatchObject(unknown("java.util.HashMap"));
      }
    },
  );
});

describe("CloudEvents headers", () => {
  test.each([
    ["ce-type", "ce-id"],
    ["Ce-Type", "Ce-Id"],
  ])("may be spelt %s and %s", async (type, id) => {
    const headers = { [type]: "UI_UPDATE", [id]: "e-1" };
    expect(await read({ headers, body: UPDATE }, { queue: "anything" })).toEqual({ ...AN_UPDATE, id: "e-1" });
  });

  test("outrank the body and the queue", async () => {
    const record = { headers: { "ce-type": "Other" }, body: { type: "UI_UPDATE", data: UPDATE } };
    expect(await read(record, { queue: "anything" })).toMatchObject(unknown("Other"));
  });

  test("can be translated by an envelope option, if spelt with a dash", async () => {
    const envelope = (payload, headers) => ({ type: headers["ce-type"].slice(3), payload });
    expect(await read({ headers: { "ce-type": "v1.UI_UPDATE" }, body: UPDATE }, { envelope })).toMatchObject(
      AN_UPDATE,
    );
  });

  test("do not hide a structured event", async () => {
    const headers = { "ce-type": "UI_UPDATE", "content-type": "application/cloudevents+json" };
    const body = { specversion: "1.0", type: "UI_UPDATE", data: UPDATE };
    expect(await read({ headers, body })).toMatchObject(AN_UPDATE);
  });
});

describe("Kafka Connect's wrapper", () => {
  const schema = { type: "struct", fields: [], optional: false };
  const change = { after: { id: 7 }, op: "c" };
  const wrapper = { schema, payload: change };
  const Row = z.object({ id: z.number() });
  const readWith = (of, body = wrapper, options = {}) =>
    read({ body }, { types: [message("rows", of, options)], queue: "rows" });

  test.each([
    z.object({ after: Row, op: z.string() }),
    z.object({ after: Row.nullish(), op: z.string().optional() }),
    z.looseObject({ after: Row.nullish() }),
    z.preprocess((raw) => ({ ...raw }), z.object({ after: Row.nullish(), op: z.string().optional() })),
    v.object({ after: v.optional(v.object({ id: v.number() })), op: v.optional(v.string()) }),
    ark({ "after?": { id: "number" } }),
  ])("is opened for a schema of its contents (%#)", async (of) => {
    expect((await readWith(of)).payload).toEqual(change);
    expect((await readWith(of, { schema: null, payload: change })).payload).toEqual(change);
  });

  test.each([
    [z.object({ payload: z.object({ op: z.string() }) }), { payload: { op: "c" } }],
    [z.object({ payload: z.object({ op: z.string() }) }).transform((m) => m.payload.op), "c"],
    [z.unknown(), wrapper],
    [z.looseObject({}), wrapper],
    [z.record(z.string(), z.unknown()), wrapper],
    [ark({ "payload?": "object", "op?": "string" }), wrapper],
  ])("is kept for a schema that reads it (%#)", async (of, payload) => {
    expect((await readWith(of)).payload).toEqual(payload);
  });

  test("is left to a repair that opens it, and which may change its argument", async () => {
    const repair = ({ payload }) => (payload.after.id++, payload);
    expect((await readWith(z.object({ after: Row }), wrapper, { repair })).payload).toEqual({
      after: { id: 8 },
    });
  });

  test("is opened for a row with a column named payload, and around a scalar", async () => {
    const row = { id: 1, payload: "text" };
    expect((await readWith(Row.extend({ payload: z.string() }), { schema, payload: row })).payload).toEqual(
      row,
    );
    expect((await readWith(z.string(), { schema: { type: "string" }, payload: "a" })).payload).toBe("a");
  });

  test("is opened under a type header, with exact numbers", async () => {
    const body = '{"schema":{"type":"struct"},"payload":{"OrderId":9007199254740993,"Price":19.90}}';
    const { payload } = await read({ headers: { __TypeId__: "order.placed" }, body });
    expect(payload).toEqual({ OrderId: 9007199254740993n, Price: "19.90" });
  });

  test("gives a bad row the issues of the schema as it was meant", async () => {
    const bad = { schema, payload: { after: { id: "7" } } };
    const inner = await readWith(z.object({ after: Row.nullish() }), bad);
    expect(inner).toMatchObject({
      issues: [{ path: "after.id" }],
      message: expect.stringContaining("Kafka Connect"),
    });
    const outer = await readWith(z.object({ payload: z.object({ after: Row }).optional() }), bad);
    expect(outer.issues).toMatchObject([{ path: "payload.after.id" }]);
  });
});

test("a refusal says that only the data of a webhook was read, and keeps its cause", async () => {
  const types = [message("bill.paid", z.object({ id: z.string() }))];
  const guessed = await read({ body: { id: "evt_1", type: "bill.paid", data: {} } }, { types });
  const plain = await read({ type: "bill.paid", body: {} }, { types });
  expect(guessed.message).toMatch(/Only the field "data" was read.*inbound/);
  expect(plain.message).not.toContain("inbound");
  const cause = (error) => causeOf({ ...error, step: null, error });
  expect(cause(guessed)).toBe(cause(plain));
});

test.each([
  [{ type: "savings", balance: 1 }, true],
  [{ type: "savings", data: { balance: 1 } }, true],
  [{ messageType: "savings", payload: {} }, false],
  [{ specversion: "1.0", type: "savings" }, false],
])("an unknown type says whether it was guessed from a field named type: %j", async (body, isGuess) => {
  const refusal = await read({ body });
  expect(refusal).toMatchObject(unknown("savings"));
  expect(/taken from the body's field "type".*inbound/.test(refusal.message)).toBe(isGuess);
});
