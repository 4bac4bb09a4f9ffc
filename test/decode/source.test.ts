import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { findSpans, mergePatch, parseSource } from "../../src/decode/json-source.js";
import { findPayloadSource } from "../../src/decode/payload-source.js";

const PAYLOAD = '{"id":9007199254740993, "price":19.90, "card":"4111"}';
const base64 = (text) => Buffer.from(text).toString("base64");
const record = (body, rest = {}) => ({ body, headers: [], ...rest });

const FORMS = {
  "a bare payload": record(PAYLOAD, { type: "T" }),
  "a payload under a header": record(PAYLOAD, { headers: [["__TypeId__", "T"]] }),
  "a payload field": record(`{"type":"T", "data": ${PAYLOAD} }`),
  "a JSON string": record(JSON.stringify({ MessageType: "T", Payload: PAYLOAD })),
  data_base64: record(JSON.stringify({ specversion: "1.0", type: "T", data_base64: base64(PAYLOAD) })),
  MassTransit: record(`{"messageType":["urn:message:A:T"],"message":${PAYLOAD}}`),
  "an envelope in a plain job": record(`{"type":"T","data":${PAYLOAD}}`, { jobName: "job" }),
  "UTF-16": record(Buffer.from(`\ufeff${PAYLOAD}`, "utf16le")),
  "a Schema Registry frame": record(Buffer.from(`\0\0\0\0\x07${PAYLOAD}`)),
};

describe("the payload's source", () => {
  test.each(Object.entries(FORMS))("is found as written in %s", (_, form) => {
    expect(findPayloadSource(form, "T")).toMatchObject({ text: PAYLOAD, value: { id: 9007199254740993n } });
  });

  test("is the whole body when the type was outside it", () => {
    const body = '{"type":"X","data":1}';
    expect(findPayloadSource(record(body, { type: "T" })).text).toBe(body);
    expect(findPayloadSource(record(body, { jobName: "t" }), "T").text).toBe(body);
  });

  test("is the last of a repeated payload field", () => {
    expect(findPayloadSource(record('{"type":"T","data":1,"d\\u0061ta":2.0}')).text).toBe("2.0");
  });

  test.each([
    null,
    "",
    "{",
    Buffer.from([0xff]),
    '{"type":"T","data":"{"}',
    "[".repeat(9999) + "]".repeat(9999),
  ])("is absent from unreadable body %#", (body) => expect(findPayloadSource(record(body))).toBeUndefined());

  test.each([
    ["a.b", ["1.0", "2.0", "3.0"]],
    ["a.1.b", ["2.0"]],
    ["*.*.b", ["1.0", "2.0"]],
    ["x.y", ['"dotted"']],
    ["constructor", []],
  ])("has the spans of %s", (path, expected) => {
    const text = '{"a": [{"b":1.0}, {"b" : 2.0}], "a":{"b":3.0}, "x.y":"dotted"}';
    expect(findSpans(text, path).map(({ start, end }) => text.slice(start, end))).toEqual(expected);
  });
});

describe("a merge patch", () => {
  test("leaves numbers as written, on both sides", () => {
    expect(mergePatch(PAYLOAD, '{"card":null,"fee":{"net":1.50,"tax":null}}')).toBe(
      '{"id":9007199254740993,"price":19.90,"fee":{"net":1.50}}',
    );
  });

  test("treats __proto__ as a field", () => {
    const patched = parseSource(mergePatch("{}", '{"__proto__":{"admin":true}}'));
    expect(Object.keys(patched)).toEqual(["__proto__"]);
    expect(patched.admin).toBeUndefined();
  });

  test("agrees with the algorithm of RFC 7386", () => {
    const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);
    const merge = (target, patch) => {
      if (!isObject(patch)) return patch;
      const result = isObject(target) ? { ...target } : {};
      for (const [name, value] of Object.entries(patch)) {
        if (value === null) delete result[name];
        else result[name] = merge(result[name], value);
      }
      return result;
    };
    const { json } = fc.letrec((tie) => ({
      json: fc.oneof(
        { maxDepth: 3 },
        fc.constantFrom(null, 1, "}", [null], true),
        fc.dictionary(fc.constantFrom("a", "b", '"'), tie("json")),
      ),
    }));
    const agrees = (target, patch) => {
      const patched = mergePatch(JSON.stringify(target, null, 1), JSON.stringify(patch, null, 1));
      expect(JSON.parse(patched)).toEqual(merge(target, patch));
    };
    fc.assert(fc.property(json, json, agrees), { seed: 7386, numRuns: 1000 });
  });
});
