import { handler, message, PermanentError } from "postroom";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { maskLetter } from "../../src/redaction/letter.js";
import { PayloadReader } from "../../src/dead-letters/payload-reader.js";
import { viewPayload } from "../../src/dead-letters/payload-view.js";
import { recordOf } from "../../src/dead-letters/record-of.js";
import { bury } from "./bury.js";

const CARD = "4111111111111111";
const Pay = message("Pay", z.object({ card: z.unknown(), total: z.number() }), { redact: ["card"] });
const failing = (describe, type = Pay) =>
  handler(type, {
    name: "charge",
    handle(payload) {
      throw new PermanentError(describe(payload));
    },
  });
const charge = failing(({ card }) => `Card ${JSON.stringify(card)} was declined`);
const pay = (card, more = {}) => ({ type: "Pay", body: JSON.stringify({ card, total: 5 }), ...more });

describe("a letter", () => {
  test("has an id from its source and replay count, not from its message id", async () => {
    const first = await bury([charge], pay(1, { id: "same" }));
    expect((await bury([charge], pay(1, { id: "same" }))).id).toBe(first.id);
    expect((await bury([charge], pay(1, { id: "same" }), "row 2")).id).not.toBe(first.id);
    const again = await bury([charge], recordOf(first));
    expect(again).toMatchObject({ messageId: "same", replays: 1 });
    expect(again.id).not.toBe(first.id);
  });

  test("gives back the record's bytes, whatever they are", async () => {
    const record = {
      body: Buffer.from([0xff, 0xfe, 0, 0x80]),
      key: Buffer.from([0, 0, 0, 0xc8]),
      headers: [
        ["a", "1"],
        ["a", Buffer.from([0xff])],
        ["none", null],
      ],
      jobName: "job",
    };
    const stored = JSON.parse(JSON.stringify(await bury([charge], record)));
    expect(recordOf(stored)).toMatchObject(record);
  });

  test("keeps its masked paths through a deployment that has dropped the type", async () => {
    const again = await bury([message("Else", z.unknown())], recordOf(await bury([charge], pay(CARD))));
    expect(again).toMatchObject({ reason: "unknown-type", redact: ["card"] });
  });
});

describe("masking", () => {
  test("leaves no trace of a value in any field, and the stored letter whole", async () => {
    const letter = await bury(
      [charge],
      pay(CARD, { key: `card:${CARD}`, id: CARD, headers: [["pan", CARD]] }),
    );
    const masked = maskLetter(letter);
    expect(JSON.stringify(masked)).not.toContain(CARD);
    expect(masked).toMatchObject({
      body: '{"card":"[redacted]","total":5}',
      key: "card:[redacted]",
      error: { message: 'Card "[redacted]" was declined' },
    });
    expect(letter.error.message).toContain(CARD);
  });

  test.each([
    ["a number", 4111111111111111, (card) => `no ${card}`],
    ["a part of an object", { holder: { name: "secret4111" } }, (card) => `no ${card.holder.name}`],
    ["another letter case", "Secret4111", (card) => card.toUpperCase()],
    ["escapes", 'a"4111\n', (card) => JSON.stringify(card)],
    ["a URL", "4111 1111@x", (card) => `GET /?q=${encodeURIComponent(card)}`],
    ["a clipped error", CARD, (card) => "x".repeat(2035) + card],
    ["a short value", "4111", (card) => `pin ${card}.`],
  ])("finds a value in error text as %s", async (_, card, quote) => {
    const letter = await bury([failing((payload) => quote(payload.card))], pay(card));
    expect(letter.error.message).toContain("4111");
    expect(JSON.stringify({ ...maskLetter(letter), id: "", cause: "" })).not.toContain("4111");
  });

  test("covers the body before an edit", async () => {
    const originalBody = JSON.stringify({ MessageType: "Pay", Payload: JSON.stringify({ card: CARD }) });
    const letter = await bury([charge], pay("new", { replay: { replays: 1, completed: [], originalBody } }));
    expect(maskLetter(letter).originalBody).toContain("MessageType");
    expect(JSON.stringify(maskLetter(letter))).not.toContain(CARD);
  });

  test("hides a cut-off body that names a secret field, and no other", async () => {
    expect(maskLetter(await bury([charge], { body: `{"type":"Pay","data":{"card":"${CARD}` })).body).toBe(
      "[redacted]",
    );
    expect(maskLetter(await bury([charge], { body: '{"type":' })).body).toBe('{"type":');
  });

  test("hides a codec's body, and what the error quotes of it", async () => {
    const codec = { decode: (bytes) => ({ card: bytes.subarray(2).toString() }), encode: () => Buffer.of() };
    const Packed = message("Packed", z.object({ card: z.string() }), { codec, redact: ["card"] });
    const body = Buffer.concat([Buffer.of(0xc0, 16), Buffer.from(CARD)]);
    const masked = maskLetter(
      await bury([failing(({ card }) => `${card} is bad`, Packed)], { type: "Packed", body }),
    );
    expect(masked).toMatchObject({ body: "[redacted]", error: { message: "[redacted] is bad" } });
    expect(masked).not.toHaveProperty("bodyBase64");
  });
});

test("the payload view marks failing values, and the place of missing ones", async () => {
  const Cart = message("Cart", z.object({ items: z.array(z.object({ sku: z.string(), n: z.int() })) }));
  const payload = '{"items":[{"sku":"a, {b}","n":1.50},{"n":9007199254740991}],"tags":[ ]}';
  const letter = await bury([Cart], { body: JSON.stringify({ MessageType: "Cart", Payload: payload }) });
  const view = viewPayload(await new PayloadReader("default", undefined).show(letter, false), letter.issues);
  expect(view.text.replace(/\n *|(?<=:) /g, "")).toBe(payload.replace("[ ]", "[]"));
  expect(
    view.marks.map(({ path, start, end, missing }) => [path, view.text.slice(start, end), missing]),
  ).toEqual([
    ["items.0.n", "1.50", false],
    ["items.1.sku", '{\n      "n": 9007199254740991\n    }', true],
  ]);
});
