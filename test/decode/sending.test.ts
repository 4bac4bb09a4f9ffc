import { randomUUID } from "node:crypto";
import { deserialize, serialize } from "node:v8";
import { type as ark } from "arktype";
import * as v from "valibot";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { encodePayload } from "../../src/decode/encode.js";
import { DEFAULT_LIMITS } from "../../src/decode/settings.js";
import { message } from "../../src/define/message.js";
import { readAs } from "./reading.js";

/** What `send` writes and warns of, and what a worker then reads. */
async function send(type, input) {
  const warnings = [];
  const { body, payload } = await encodePayload(type, input, DEFAULT_LIMITS, (text) => warnings.push(text));
  return { body, payload, warnings, read: (await readAs(type, body)).payload };
}

const codec = { encode: serialize, decode: deserialize };

const holding = {
  zod: (field, options = {}) => message("T", z.object({ field }), options),
  valibot: (field, options = {}) => message("T", v.object({ field }), options),
  arktype: (field, options = {}) => message("T", ark({ field }), options),
};

describe("a value that JSON changes", () => {
  const date = new Date(86_400_000);

  test.each([
    ["zod", date, z.date()],
    ["zod", 5n, z.bigint()],
    ["valibot", date, v.date()],
    ["valibot", 5n, v.bigint()],
    ["arktype", date, ark("Date")],
    ["arktype", 5n, ark("bigint")],
  ])("is refused with a schema that delivers it: %s, %s", async (vendor, field, schema) => {
    const { message: text } = await send(holding[vendor](schema), { field }).catch((error) => error);
    // The remedy is run exactly as the error prints it.
    const [, remedy] = /: use (.+)\)$/.exec(text) ?? /(z\.coerce\.bigint\(\))/.exec(text);
    const fixed = new Function("z", "v", "type", `return ${remedy}`)(z, v, ark);
    for (const value of field === 5n ? [field, 2n ** 63n] : [field]) {
      expect(await send(holding[vendor](fixed), { field: value })).toMatchObject({
        read: { field: value },
        warnings: [],
      });
    }
  });

  test.each([
    ["zod", new Map([["a", 1]]), z.map(z.string(), z.number())],
    ["zod", new Set([1]), z.set(z.number())],
    ["zod", NaN, z.nan()],
    ["zod", /a/, z.instanceof(RegExp)],
    ["zod", Uint8Array.of(1), z.instanceof(Uint8Array)],
    ["valibot", new Map([["a", 1]]), v.map(v.string(), v.number())],
    ["valibot", new Set([1]), v.set(v.number())],
    ["valibot", Infinity, v.number()],
    ["arktype", new Set([1]), ark("Set")],
    ["arktype", /a/, ark("RegExp")],
  ])(
    "is refused, and arrives through the codec that the error suggests: %s, %s",
    async (vendor, field, schema) => {
      await expect(send(holding[vendor](schema), { field })).rejects.toThrow(
        /field: JSON cannot hold .*codec/,
      );
      expect((await send(holding[vendor](schema, { codec }), { field })).read).toEqual({ field });
    },
  );

  class Money {
    cents = 5;
  }

  test.each([
    ["zod", new URL("https://example.com"), z.instanceof(URL), "instance of a class"],
    ["zod", new Money(), z.instanceof(Money), "instance of a class"],
    ["zod", [{ at: date }], z.union([z.number(), z.array(z.object({ at: z.date() }))]), "z.coerce.date()"],
    ["valibot", new Money(), v.instance(Money), "instance of a class"],
    ["valibot", undefined, v.undefined(), "make the field optional"],
    ["arktype", new URL("https://example.com"), ark("URL"), "instance of a class"],
    ["arktype", undefined, ark("string | undefined"), "make the field optional"],
  ])("is refused with what to do: %s, %s", async (vendor, field, schema, remedy) => {
    await expect(send(holding[vendor](schema), { field })).rejects.toThrow(remedy);
  });

  test("gets no remedy where the schema would refuse the value itself", async () => {
    const error = await send(holding.zod(z.number()), { field: date }).catch((thrown) => thrown);
    expect(error.message).toMatch(/expected number, received string$/);
  });

  test.each([z.union([z.date(), z.string()]), z.date().catch(new Date(0))])(
    "is sent with a warning if the schema accepts it as something else",
    async (schema) => {
      expect((await send(holding.zod(schema), { field: date })).warnings).toEqual([
        expect.stringMatching(/Date at "field" .* z\.coerce\.date/),
      ]);
    },
  );

  test("gets no warning where the schema converts it on purpose", async () => {
    const type = holding.zod(z.coerce.date().transform((at) => at.getTime()));
    expect(await send(type, { field: date })).toMatchObject({ read: { field: 86_400_000 }, warnings: [] });
  });
});

describe("a default that differs between validations", () => {
  test.each([
    ["zod", z.string().default(() => randomUUID())],
    ["valibot", v.optional(v.string(), () => randomUUID())],
    ["arktype", ["string", "=", () => randomUUID()]],
    ["zod", z.string().default(() => new Date().toISOString())],
    ["zod", z.number().default(() => Date.now() + 3_600_000)],
    ["zod", z.number().default(() => Math.floor(Date.now() / 1000))],
    ["zod", z.coerce.date().default(() => new Date())],
    [
      "zod",
      z
        .string()
        .default(randomUUID)
        .refine(async () => true),
    ],
  ])("is stored by every send (%s, %#)", async (vendor, schema) => {
    const type = holding[vendor](schema);
    for (let sends = 0; sends < 12; sends++) {
      const { body, payload, read, warnings } = await send(type, {});
      expect(Object.keys(JSON.parse(body))).toEqual(["field"]);
      expect({ read, warnings }).toEqual({ read: payload, warnings: [] });
    }
  });

  const Line = z.object({ id: z.string().default(randomUUID), count: z.number().default(1) });

  test.each([{}, { codec }])(
    "is stored at any depth, without constants or a change to the input: %j",
    async (options) => {
      const input = { field: [{}, { id: "given" }, { count: 2 }] };
      const { body, payload, read } = await send(holding.zod(z.array(Line), options), input);
      const [first, , third] = payload.field;
      expect(options.codec ? deserialize(body) : JSON.parse(body)).toEqual({
        field: [{ id: first.id }, { id: "given" }, { count: 2, id: third.id }],
      });
      expect(read).toEqual(payload);
      expect(input).toEqual({ field: [{}, { id: "given" }, { count: 2 }] });
    },
  );

  test.each([
    z.object({ at: z.date().default(() => new Date()) }),
    z.object({
      id: z
        .string()
        .default(randomUUID)
        .transform((id) => `order-${id}`),
    }),
    z.object({}).transform(() => ({ id: randomUUID() })),
  ])("is left out with a warning if it would not be read back the same (%#)", async (schema) => {
    const { body, warnings } = await send(message("T", schema), {});
    expect({ body, warnings }).toEqual({
      body: "{}",
      warnings: [expect.stringContaining("cannot store it")],
    });
  });

  const id = z.string().default(randomUUID);

  test.each([
    [z.object({ id, at: z.date().default(() => new Date()) }), ['"at"']],
    [z.object({ id }).transform((order) => ({ ...order, trace: randomUUID() })), ['"trace"']],
    [z.strictObject({ id }).transform((order) => ({ ...order, path: `/${order.id}` })), []],
  ])("is stored although another field cannot be (%#)", async (schema, blamed) => {
    const { body, payload, read, warnings } = await send(message("T", schema), {});
    expect([JSON.parse(body), read.id]).toEqual([{ id: payload.id }, payload.id]);
    expect(warnings).toEqual(blamed.map((name) => expect.stringContaining(name)));
  });

  test("costs a constant or computed field a second validation only at first", async () => {
    let validations = 0;
    const schema = z.object({ n: z.number(), unit: z.string().default("kg") });
    const type = message(
      "T",
      schema.transform((m) => (validations++, { ...m, twice: m.n * 2 })),
    );
    for (let n = 0; n < 100; n++) {
      expect((await encodePayload(type, { n }, DEFAULT_LIMITS)).body).toBe(`{"n":${n}}`);
    }
    expect(validations).toBeLessThan(110);
  });
});
