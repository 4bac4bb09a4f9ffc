import { expect, test } from "vitest";
import { parseLarge, stringifyLarge } from "../../src/records/large-json.js";
import { LONG_TEXT, toText } from "../../src/records/record.js";

const long = (unit: string) => unit.repeat(Math.ceil((LONG_TEXT * 1.3) / unit.length));

test.each([
  ["ASCII", long("abc")],
  ["quotes and backslashes", long('"\\\\":')],
  ["control characters", long("\u0001\n\0")],
  ["Latin-1, then wider text", `${long("é")}€`],
  ["surrogate pairs across the pieces", `a${long("😀")}`],
  ["lone surrogates", long("\ud83dx\ude00")],
  ["a byte-order mark", `\ufeff${long("a")}`],
])("long strings of %s are written and read as JSON does it", (_, body) => {
  const value = { id: 'a"', body, list: [1, "b"], originalBody: `${body}!`, last: null };
  const json = JSON.stringify(value);
  const written = stringifyLarge(value);
  // A failed toBe would print megabytes.
  expect(toText(written) === json).toBe(true);
  expect(JSON.stringify(parseLarge(written)) === json).toBe(true);
});

test.each([`{"body":"${long("a")}`, `{"body":"${long("a")}\\x"}`, `{"body":"${long("a")}\n"}`])(
  "broken JSON is refused (%#)",
  (text) => expect(() => parseLarge(text)).toThrow(SyntaxError),
);
