import fc from "fast-check";
import { expect, test } from "vitest";
import { encodePayload } from "../../src/decode/encode.js";
import { findSyntaxError } from "../../src/decode/json-syntax.js";
import { DEFAULT_LIMITS } from "../../src/decode/settings.js";
import { Anything, read, readAs } from "./reading.js";

const runs = { seed: 20_260_101, numRuns: 1500 };

const name = fc.constantFrom("UI_UPDATE", "order.placed", "anything", "__proto__", "", "urn:message:a:b");
const field = fc.constantFrom(
  ...["type", "MessageType", "messageType", "data", "Payload", "message", "specversion", "data_base64"],
  ...["id", "messageId", "Price", "OrderId", "__proto__", "constructor"],
);
const envelope = fc.dictionary(field, fc.oneof(name, fc.array(name), fc.jsonValue(), fc.json()));
const validJson = fc.oneof(
  fc.json(),
  envelope.map((value) => JSON.stringify(value)),
);
const noise = fc.string({ unit: fc.constantFrom(...'{}[]",:\\ \n0-9.eE+tu\ufeff'), maxLength: 3 });
const nearJson = fc.tuple(validJson, fc.nat(), fc.nat(2), noise).map(([text, place, cut, added]) => {
  const at = place % text.length;
  return text.slice(0, at) + added + text.slice(at + cut);
});
const lead = fc
  .constantFrom("", "efbbbf", "fffe", "feff", "000000002a")
  .map((hex) => Buffer.from(hex, "hex"));
const bytes = fc
  .tuple(lead, fc.oneof(fc.uint8Array(), nearJson))
  .map(([first, rest]) => Buffer.concat([first, Buffer.from(rest)]));

test("any record gives a payload or a refusal, never another throw", async () => {
  const header = fc.constantFrom(
    "postroom-type",
    "ce_type",
    "ce_id",
    "__TypeId__",
    "NServiceBus.EnclosedMessageTypes",
  );
  const record = fc.record(
    {
      body: fc.oneof(bytes, validJson, nearJson, fc.constant(null)),
      headers: fc.array(fc.tuple(header, fc.option(fc.oneof(name, bytes))), { maxLength: 2 }),
      type: name,
      jobName: name,
    },
    { requiredKeys: ["body"] },
  );
  const seen = new Set();
  const property = fc.asyncProperty(record, name, async (each, queue) => {
    seen.add((await read(each, { queue, limits: { depth: 4 } })).reason ?? "read");
  });
  await fc.assert(property, runs);
  expect([...seen].sort()).toEqual(["invalid", "malformed", "read", "too-large", "unknown-type"]);
});

test("text is read exactly when JSON.parse reads it, and to the same value", async () => {
  const plain = (value) => JSON.stringify(value, (_, it) => (typeof it === "bigint" ? Number(it) : it));
  const property = fc.asyncProperty(fc.oneof(validJson, nearJson), async (text) => {
    fc.pre(!text.startsWith("\ufeff"));
    const result = await readAs(Anything, text);
    expect(findSyntaxError(text) === undefined).toBe(result.reason === undefined);
    if (result.reason === undefined) expect(plain(result.payload)).toBe(plain(JSON.parse(text)));
    else expect(() => JSON.parse(text)).toThrow();
  });
  await fc.assert(property, runs);
});

test("what send writes is read back as the same value", async () => {
  const big = fc.bigInt().filter((n) => n > 2n ** 53n || n < -(2n ** 53n));
  const leaf = fc.oneof(
    big,
    fc.double({ noNaN: true, noDefaultInfinity: true }),
    fc.string({ unit: "binary" }),
  );
  const value = fc.dictionary(field, fc.oneof(leaf, fc.array(leaf)), { noNullPrototype: true });
  const property = fc.asyncProperty(value, async (input) => {
    const { body } = await encodePayload(Anything, input, DEFAULT_LIMITS);
    const { payload } = await readAs(Anything, Buffer.from(body));
    expect(Object.entries(payload)).toEqual(Object.entries(input));
  });
  await fc.assert(property, runs);
});

test("no refusal quotes the payload, wherever it is damaged", async () => {
  const inner = '{"TransactionId":["hunter2"],"StatusValue":"hunter2"}';
  const property = fc.asyncProperty(fc.nat(inner.length), fc.nat(2), noise, async (at, cut, added) => {
    const text = inner.slice(0, at) + added + inner.slice(at + cut);
    for (const record of [{ type: "UI_UPDATE", body: text }, { body: { type: "UI_UPDATE", data: text } }]) {
      expect((await read(record)).message).not.toMatch(/hunt|ter2/);
    }
  });
  await fc.assert(property, { ...runs, numRuns: 500 });
});
