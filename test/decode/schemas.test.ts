import { type } from "arktype";
import avro from "avsc";
import * as v from "valibot";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { encodePayload } from "../../src/decode/encode.js";
import { DEFAULT_LIMITS } from "../../src/decode/settings.js";
import { DeferError, RetryLaterError } from "../../src/define/errors.js";
import { message } from "../../src/define/message.js";
import { read, readAs } from "./reading.js";

describe.each([
  [
    "Zod",
    z.object({
      Mail: z.email(),
      Kind: z.enum(["a", "b"]),
      Lines: z.array(z.object({ N: z.number().max(9) })),
    }),
  ],
  [
    "Valibot",
    v.object({
      Mail: v.pipe(v.string(), v.email()),
      Kind: v.picklist(["a", "b"]),
      Lines: v.array(v.object({ N: v.pipe(v.number(), v.maxValue(9)) })),
    }),
  ],
  ["ArkType", type({ Mail: "string.email", Kind: "'a'|'b'", Lines: type({ N: "number <= 9" }).array() })],
])("%s", (_, schema) => {
  const Order = message("order", schema);
  const good = { Mail: "ann@example.com", Kind: "a", Lines: [{ N: 1 }] };

  test("passes a good payload", async () => {
    expect((await readAs(Order, good)).payload).toEqual(good);
  });

  test("gives every issue a dotted path, and quotes no value", async () => {
    for (const Kind of ["secret", 4711, { secret: 1 }, ["secret"], 'x") secret']) {
      const result = await readAs(Order, { Mail: "secret", Kind, Lines: [{ N: "secret" }, { N: 4711.5 }] });
      expect(result.issues.map(({ path }) => path).sort()).toEqual([
        "Kind",
        "Lines.0.N",
        "Lines.1.N",
        "Mail",
      ]);
      expect(result.message).not.toMatch(/secret|4711/);
    }
  });

  test("names a field that is there in another letter case", async () => {
    const { issues } = await readAs(Order, { ...good, Mail: undefined, mail: good.Mail });
    expect(issues).toEqual([{ path: "Mail", message: expect.stringContaining('has "mail"') }]);
  });

  test("explains a bigint", async () => {
    const body = JSON.stringify(good).replace(":1}", ":9007199254740993}");
    expect((await readAs(Order, body)).message).toMatch(/^\D*Lines.0.N.*beyond 2\^53/);
    expect((await readAs(Order, body)).message).not.toContain("9007");
  });

  test("explains JSON that was encoded twice", async () => {
    const result = await readAs(Order, JSON.stringify(JSON.stringify(good)));
    expect(result.message).toContain("encoded it twice");
    expect(result.message).not.toContain("ann@");
  });
});

describe("the user's code", () => {
  test("may be async in repair and in the schema", async () => {
    const Even = message(
      "even",
      z.number().refine(async (n) => n % 2 === 0, "odd"),
      { repair: async (n) => +n },
    );
    expect((await readAs(Even, '"2"')).payload).toBe(2);
    expect((await readAs(Even, '"3"')).issues).toEqual([{ path: "", message: "odd" }]);
  });

  test("is suspected when it has forgotten to return the payload", async () => {
    const Repaired = message("t", z.object({}), { repair: (raw) => void (raw.n = 1) });
    expect((await readAs(Repaired, "{}")).message).toMatch(/repair.*returned nothing/);
  });

  const Tree = (leaf) => z.union([z.array(z.lazy(() => Tree(leaf))), z.number().refine(leaf)]);

  test.each([
    ["refine", (check) => z.number().refine(check)],
    ["superRefine", (check) => z.number().superRefine(check)],
    ["transform", (check) => z.number().transform(check)],
    ["lazy", (check) => z.lazy(() => z.custom(check))],
    ["a union without end", Tree],
  ])("runs once in Zod's %s, so no rejection is left to end the process", async (_, field) => {
    let calls = 0;
    const schema = z.object({ n: field(() => Promise.reject(new Error(`call ${++calls}`))).optional() });
    const { issues } = await readAs(message("t", schema), '{"n":1}');
    expect(issues).toEqual([{ path: "", message: "The schema threw: call 1" }]);
  });

  test("makes the payload invalid if it throws, unless it asks for a retry", async () => {
    const throwing = (thrown) => message("t", z.unknown(), { repair: () => Promise.reject(thrown) });
    expect(await readAs(throwing(undefined), "1")).toMatchObject({ reason: "invalid" });
    await expect(readAs(throwing(new RetryLaterError(5)), "1")).rejects.toBeInstanceOf(RetryLaterError);
  });
});

test("a DeferError from a repair, a schema or a codec is passed on, and makes no dead letter", async () => {
  const defer = () => {
    throw new DeferError(5);
  };
  for (const type of [
    message("t", z.unknown(), { repair: defer }),
    message("t", z.unknown().refine(defer)),
    message("t", z.unknown(), { codec: { decode: defer, encode: defer } }),
  ]) {
    await expect(readAs(type, "1")).rejects.toBeInstanceOf(DeferError);
  }
});

describe("an Avro codec", () => {
  const fields = [
    { name: "sensor", type: "string" },
    { name: "celsius", type: "double" },
  ];
  const record = avro.Type.forSchema({ type: "record", name: "Reading", fields });
  const prefix = Buffer.of(0, 0, 0, 0, 42);
  const Reading = message("reading", z.object({ sensor: z.string(), celsius: z.number().min(-273.15) }), {
    codec: {
      decode: (body) => record.fromBuffer(body.subarray(prefix.length)),
      encode: (input) => Buffer.concat([prefix, record.toBuffer(input)]),
    },
  });
  const payload = { sensor: "roof", celsius: 21.5 };
  const bytes = Buffer.concat([prefix, record.toBuffer(payload)]);
  const encode = async (input) => encodePayload(Reading, input, DEFAULT_LIMITS);

  test("writes what it reads, with the Schema Registry prefix", async () => {
    expect(await encode(payload)).toEqual({ body: bytes, payload });
    expect((await readAs(Reading, bytes)).payload).toEqual(payload);
  });

  test("is found by the topic's name, and in a CloudEvent's data_base64", async () => {
    const types = [Reading];
    expect((await read({ body: bytes }, { types, queue: "reading" })).payload).toEqual(payload);
    const body = { specversion: "1.0", type: "reading", data_base64: bytes.toString("base64") };
    expect((await read({ body }, { types })).payload).toEqual(payload);
  });

  test("makes damaged bytes malformed, and a bad value invalid", async () => {
    expect(await readAs(Reading, bytes.subarray(0, -1))).toMatchObject({
      reason: "malformed",
      type: "reading",
    });
    await expect(encode({ ...payload, celsius: -300 })).rejects.toMatchObject({
      issues: [{ path: "celsius" }],
    });
  });

  test("quotes no value that it cannot write", async () => {
    const error = await encode({ ...payload, celsius: "secret" }).catch((thrown) => thrown);
    expect(error.issues).toMatchObject([{ path: "celsius" }]);
    expect(error.message).not.toContain("secret");
  });

  test("cannot change the bytes that a dead letter keeps", async () => {
    const Vandal = message("t", z.unknown(), {
      codec: { decode: (body) => body.fill(0), encode: (it) => it },
    });
    const body = Buffer.from("abc");
    await readAs(Vandal, body);
    expect(body.toString()).toBe("abc");
  });
});
