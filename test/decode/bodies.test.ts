import { gzipSync } from "node:zlib";
import { describe, expect, test, vi } from "vitest";
import { z } from "zod";
import { encodePayload } from "../../src/decode/encode.js";
import { DEFAULT_LIMITS } from "../../src/decode/settings.js";
import { message } from "../../src/define/message.js";
import { Anything, OrderPlaced, read, readAs, UiUpdate, UPDATE, UPDATE_JSON } from "./reading.js";

const refused = (reason, text) => ({ reason, message: expect.stringMatching(text) });
const utf16 = (text) => Buffer.from(text, "utf16le");
const framed = (id, rest) => Buffer.concat([Buffer.of(0, 0, 0, id >> 8, id & 255), Buffer.from(rest)]);
const encode = async (type, input, limits) => encodePayload(type, input, { ...DEFAULT_LIMITS, ...limits });

describe("text", () => {
  const payload = { TransactionId: "Zoë 😀 \ufffd", StatusValue: 1 };

  test.each([
    ["UTF-8", (text) => Buffer.from(text)],
    ["UTF-8 in a view of a larger array", (text) => new Uint8Array(Buffer.from(`xx${text}`)).subarray(2)],
    ["UTF-8 with a mark", (text) => Buffer.from(`\ufeff${text}`)],
    ["UTF-16LE with a mark", (text) => utf16(`\ufeff${text}`)],
    ["UTF-16BE with a mark", (text) => utf16(`\ufeff${text}`).swap16()],
    ["JSON behind a schema id", (text) => framed(42, text)],
  ])("is read from %s, and the bytes stay as they were", async (_, write) => {
    const text = JSON.stringify({ MessageType: "UI_UPDATE", Payload: JSON.stringify(payload) });
    const body = write(text);
    expect(await read({ body })).toMatchObject({ payload });
    expect(body).toEqual(write(text));
    expect(await readAs(UiUpdate, write(JSON.stringify(payload)))).toMatchObject({ payload });
  });

  test.each([
    ["Windows-1252", Buffer.from('{"a":"caf\xe9"}', "latin1"), /not UTF-8.*offset 9.*Windows-1252/],
    ["UTF-16LE with no mark", utf16(UPDATE_JSON), /UTF-16LE with no byte-order mark/],
    ["UTF-16BE with no mark", utf16(UPDATE_JSON).swap16(), /UTF-16BE with no byte-order mark/],
    ["half a UTF-16 character", utf16('\ufeff"\ud83d"'), /half a character at offset 4/],
    ["UTF-32", Buffer.from("fffe000031000000", "hex"), /UTF-32LE/],
    ["gzip", gzipSync(UPDATE_JSON), /gzip/],
    ["Avro with no codec", framed(4242, [6, 116, 45, 49, 255, 128]), /id 4242.*codec/],
    ["zero bytes", Buffer.alloc(0), /empty/],
    ["JSON that is cut short", '{"type":', /cut short \(at offset 8\)/],
    ["Python's NaN", '{"a":NaN}', /NaN/],
  ])("is refused in %s, with the cause", async (_, body, text) => {
    expect(await readAs(UiUpdate, body)).toMatchObject({ ...refused("malformed", text), type: "UI_UPDATE" });
    expect(await read({ body })).toMatchObject(refused("malformed", text));
  });

  test("is absent in a tombstone, which reaches the schema as null", async () => {
    expect((await readAs(Anything, null)).payload).toBeNull();
    expect(await readAs(UiUpdate, null)).toMatchObject({ reason: "invalid" });
  });
});

describe("numbers", () => {
  test.each([
    ["9007199254740992", 2 ** 53],
    ["9007199254740993", 9007199254740993n],
    ["-9223372036854775808", -(2n ** 63n)],
    [`1${"0".repeat(400)}`, 10n ** 400n],
    ["9007199254740993.0", 2 ** 53],
    ["1e21", 1e21],
    ['"9007199254740993"', "9007199254740993"],
    ['[{"a":9007199254740993,"a":1},{"a":1,"a":9007199254740993}]', [{ a: 1 }, { a: 9007199254740993n }]],
  ])("%s is read without a rounded integer", async (body, payload) => {
    expect((await readAs(Anything, body)).payload).toEqual(payload);
  });

  const order = '{"OrderId":9007199254740993,"Price":19.90}';
  const base64 = Buffer.from(order).toString("base64");

  test.each([
    { type: "order.placed", body: order },
    { body: `{"Price":1.0,"type":"order.placed","data":${order}}` },
    { body: { MessageType: "order.placed", Payload: order } },
    { body: `{"type":"order.placed",${order.slice(1)}` },
    { body: { specversion: "1.0", type: "order.placed", data_base64: base64 } },
    { body: `{"messageType":["urn:message:order:placed"],"message":${order}}` },
  ])("keep a 64-bit id and an exact decimal in %j", async (record) => {
    expect((await read(record)).payload).toEqual({ OrderId: 9007199254740993n, Price: "19.90" });
  });

  test("are exact through arrays and *, and nowhere else", async () => {
    const type = message("t", z.unknown(), { exact: ["lines.price", "tax.*"] });
    const body = '{"lines":[{"price":1.10,"n":1.0},{"price":2E+3}],"tax":{"a":-0.0},"price":1.10}';
    const { payload } = await readAs(type, body);
    const lines = [{ price: "1.10", n: 1 }, { price: "2E+3" }];
    expect(payload).toEqual({ lines, tax: { a: "-0.0" }, price: 1.1 });
  });

  test("keep their own spelling among others of the same value", async () => {
    const type = message("t", z.unknown(), { exact: ["*"] });
    const spellings = ["1.0", "1.00", "0", "-0", "9007199254740992", "9007199254740993", "7.50"];
    expect((await readAs(type, `[${spellings.join()}]`)).payload).toEqual(spellings);
  });

  test("get a reason when the schema wants no bigint", async () => {
    const { issues } = await readAs(UiUpdate, '{"TransactionId":"t-1","StatusValue":9007199254740993}');
    expect(issues).toEqual([{ path: "StatusValue", message: expect.stringContaining("beyond 2^53") }]);
  });

  test("are written back as they were read", async () => {
    expect((await encode(OrderPlaced, { OrderId: 9007199254740993n, Price: "19.90" })).body).toBe(order);
  });

  test("that JSON cannot hold are refused with every other issue", async () => {
    const { issues } = await encode(UiUpdate, { TransactionId: 7, StatusValue: NaN }).catch((error) => error);
    expect(issues.map(({ path }) => path)).toEqual(["StatusValue", "TransactionId"]);
  });
});

describe("limits", () => {
  const nested = (depth) => "[".repeat(depth) + "]".repeat(depth);

  test("allow 256 levels, and count no bracket in a string", async () => {
    expect(await readAs(Anything, nested(256))).toHaveProperty("payload");
    expect(await readAs(Anything, JSON.stringify([`"${nested(300)}`]))).toHaveProperty("payload");
    expect(await readAs(Anything, nested(257))).toMatchObject(refused("too-large", /256.*limits.depth/));
  });

  test("hold for JSON in a payload string", async () => {
    expect(await read({ body: { type: "anything", data: nested(300) } })).toMatchObject({
      reason: "too-large",
    });
  });

  test("count bytes, not characters", async () => {
    const limits = { bodyBytes: 8 };
    expect((await readAs(Anything, '"€€"', { limits })).payload).toBe("€€");
    expect(await readAs(Anything, '"€€a"', { limits })).toMatchObject(refused("too-large", /9 bytes/));
  });

  test("are enforced before any parsing", async () => {
    const parse = vi.spyOn(JSON, "parse");
    const results = [
      await read({ body: nested(1e6) }),
      await read({ body: Buffer.alloc(8 * 2 ** 20 + 1, " ") }),
    ];
    const { length } = parse.mock.calls;
    parse.mockRestore();
    expect(results.map(({ reason }) => reason)).toEqual(["too-large", "too-large"]);
    expect(length).toBe(0);
  });

  test("can be raised far without overflowing the stack", async () => {
    const body = nested(50_000).replace("[]", "[9007199254740993]");
    expect((await readAs(Anything, body, { limits: { depth: 1e6 } })).type).toBe("anything");
  });

  test("make send refuse", async () => {
    await expect(encode(UiUpdate, UPDATE, { bodyBytes: 10 })).rejects.toMatchObject({ reason: "too-large" });
    await expect(encode(Anything, JSON.parse(nested(300)))).rejects.toMatchObject({ reason: "too-large" });
  });

  test("bound the issues of one payload", async () => {
    const result = await readAs(message("t", z.array(z.string())), Array(5000).fill(1));
    expect(result.issues).toHaveLength(100);
    expect(result.message).toMatch(/and 4990 more$/);
  });
});
