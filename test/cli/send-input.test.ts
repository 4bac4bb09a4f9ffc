import { appendFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import iconv from "iconv-lite";
import { describe, expect, onTestFinished, test } from "vitest";
import { Input } from "../../src/cli/input/input.js";
import { readItems } from "../../src/cli/input/items.js";
import { readLines } from "../../src/cli/input/lines.js";
import { Splitter } from "../../src/cli/input/splitter.js";
import { DEFAULT_LIMITS } from "../../src/decode/settings.js";
import { project } from "../support/cli.js";

async function all(iterable) {
  const found = [];
  for await (const each of iterable) found.push(each);
  return found;
}

async function read(content, { encoding, limits, reader = readItems, dir = project() } = {}) {
  const path = join(dir, "input");
  writeFileSync(path, content);
  const input = await Input.open(path, encoding);
  try {
    return await all(reader(input, { ...DEFAULT_LIMITS, ...limits }));
  } finally {
    await input.close();
  }
}

const texts = async (content, options) => (await read(content, options)).map((it) => it.text ?? it.problem);
const problems = async (content, options) =>
  (await read(content, options)).filter((it) => it.problem).map((it) => `${it.line}: ${it.problem}`);

const A = '{"name":"Zoë 😀","price":19.90}';
const B = '{"id":9007199254740993,"tags":["a, b","]}\\"\\\\"]}';
const PRETTY = '{\n  "name": "Zoë 😀",\n  "price": 19.90\n}';

describe("layouts", () => {
  test.each([
    ["JSON Lines", `${A}\n${B}\n`],
    ["no final newline", `${A}\n${B}`],
    ["CRLF", `${A}\r\n${B}\r\n`],
    ["CR", `${A}\r${B}\r`],
    ["blank lines and spaces", `\n \t\n  ${A}  \n\n${B}\n\n`],
    ["files joined with their marks", `\ufeff${A}\n\ufeff\n\ufeff${B}\n\x1a`],
    ["objects with nothing between them", A + B],
    ["an array on one line", `[${A},${B}]`],
    ["an array, an item to a line", `[\r\n${A},\r\n${B}\r\n]\r\n`],
    ["an array with leading commas", `[ ${A}\n, ${B}\n]`],
    ["a pretty-printed array", `[\n${PRETTY},\n${B}]`],
    ["pretty-printed objects in a row", `${PRETTY}\n${B}`],
    ["an array after many blank lines", `${"\n".repeat(70_000)}[${A},${B}]`],
  ])("reads %s, with numbers as written", async (_, content) => {
    expect(await texts(content)).toEqual([A, B]);
  });

  test.each(["", "\n\n", "[]", "\ufeff[\n]\n"])("finds no item in %j", async (content) => {
    expect(await read(content)).toEqual([]);
  });

  test("reads lines that are arrays or scalars as one item each", async () => {
    expect(await texts('[1,2]\n[3]\n"a,b"\n7\n')).toEqual(["[1,2]", "[3]", '"a,b"', "7"]);
  });

  test("reads an object whose parts are not indented", async () => {
    expect(await texts('{"a":\n{"b":[\n{},\n{}\n]}}')).toEqual(['{"a":{"b":[{},{}]}}']);
  });

  test("gives back any values in any layout", async () => {
    const dir = project();
    const values = fc.array(fc.dictionary(fc.string(), fc.jsonValue({ stringUnit: "binary", maxDepth: 3 })));
    const layout = [fc.boolean(), fc.constantFrom("", "  ", "\t"), fc.constantFrom("\n", "\r\n", "\r")];
    const property = fc.asyncProperty(values, ...layout, async (items, isArray, indent, end) => {
      const text = (isArray ? [items] : items).map((it) => JSON.stringify(it, null, indent)).join("\n");
      expect(await texts(text.replaceAll("\n", end), { dir })).toEqual(items.map((it) => JSON.stringify(it)));
    });
    await fc.assert(property, { seed: 1, numRuns: 150 });
  });

  test("cuts the same pieces wherever the chunks end", () => {
    const text = fc.string({ unit: fc.constantFrom(...'{}[]",:\\\r\n a1'), maxLength: 40, size: "max" });
    const property = fc.property(
      text,
      fc.boolean(),
      fc.integer({ min: 1, max: 5 }),
      (source, isArray, step) => {
        const split = (size) => {
          const splitter = new Splitter(isArray, 20);
          const found = [];
          for (let at = 0; at < source.length; at += size) {
            found.push(...splitter.write(Buffer.from(source.slice(at, at + size))));
          }
          return [...found, ...splitter.end()];
        };
        expect(split(step)).toEqual(split(1000));
      },
    );
    fc.assert(property, { seed: 2, numRuns: 2000 });
  });

  test("passes an array only if JSON.parse does", async () => {
    const dir = project();
    const tokens = fc.array(fc.constantFrom("{}", "[", "]", "}", ",", "1", '"a"', " ", "\n"), {
      maxLength: 6,
    });
    const property = fc.asyncProperty(tokens, async (parts) => {
      const text = `[\n${parts.join("")}]`;
      const found = await read(text, { dir });
      if (found.some((it) => it.problem)) expect(() => JSON.parse(text)).toThrow();
      else expect(found.map((it) => it.value)).toEqual(JSON.parse(text));
    });
    await fc.assert(property, { seed: 3, numRuns: 400 });
  });
});

describe("encodings", () => {
  const unicode = ["utf8", "utf16le", "utf16be", "utf32le", "utf32be"];

  test.each(unicode)("reads %s with or without a mark, across chunks", async (name) => {
    for (const addBOM of [true, false]) {
      const found = await texts(iconv.encode(`${A}\r\n`.repeat(3000), name, { addBOM }));
      expect(found).toEqual(Array(3000).fill(A));
    }
  });

  test("keeps a character whose halves lie in two chunks", async () => {
    const text = `"${"a".repeat(32_765)}😀"`;
    expect(await texts(iconv.encode(text, "utf16be", { addBOM: true }))).toEqual([text]);
  });

  test("names a legacy code page at its line, and reads it when told", async () => {
    const bytes = iconv.encode('{"a":1}\n{\n "b": "café €"\n}', "windows-1252");
    expect(await problems(bytes)).toEqual([expect.stringMatching(/^3: Not UTF-8.*--encoding windows-1252/)]);
    expect(await texts(bytes, { encoding: "cp1252" })).toEqual(['{"a":1}', '{"b":"café €"}']);
  });

  test("reads Shift JIS, where a letter's second byte can be a backslash", async () => {
    expect(await texts(iconv.encode('{"a":"表"}', "sjis"), { encoding: "shift_jis" })).toEqual([
      '{"a":"表"}',
    ]);
  });

  test("trusts a mark over --encoding", async () => {
    expect(await texts(`\ufeff${A}`, { encoding: "latin1" })).toEqual([A]);
  });

  test.each([
    ["a byte that the code page lacks", Buffer.from('1\n"\x81"', "latin1"), "windows-1252"],
    ["half a UTF-16 pair", Buffer.from('\ufeff1\n"\ud83d"', "utf16le"), undefined],
    ["an odd last byte", Buffer.from("\ufeff1\n23", "utf16le").subarray(0, -1), undefined],
  ])("never replaces %s", async (_, bytes, encoding) => {
    expect(await problems(bytes, { encoding })).toEqual([
      expect.stringMatching(/^2: Some bytes are no char/),
    ]);
  });

  test.each(["klingon", "base64", "__proto__", "constructor"])("refuses --encoding %s", async (encoding) => {
    await expect(read("{}", { encoding })).rejects.toThrow(/--encoding does not know/);
  });
});

describe("problems", () => {
  test.each([
    ["CSV", "id,name\n1,Ann\n2,Bo\n", /^1: .*CSV/],
    ["quoted CSV with a title", 'Report\n"id";"name"\n"1";"Ann"\n', /^1: .*CSV/],
    ["XML", "<a>\n<b/>\n</a>", /^1: .*XML/],
    ["gzip", Buffer.from("1f8b0800", "hex"), /^1: .*gunzip/],
    ["a workbook", Buffer.from("504b0304", "hex"), /^1: .*Excel/],
    ["a trailing comma in an array", `[\n${A},\n${B},\n]`, /^3: .*trailing comma/],
    ["a trailing comma in an object", '{\n "a": 1,\n "b": 2,\n}', /^3: .*trailing comma \(column 8\)/],
    ["a trailing comma after a line", `${A},\n${B}`, /^1: .*trailing comma/],
    ["a missing comma", `[\n${A}\n${B}]`, /^2: A comma is missing/],
    ["an array that is cut short", `[\n${A},\n${B}\n`, /^3: .*no closing \]/],
    ["an object that is cut short", '\n{\n "a": 1,\n', /^2: .*cut short/],
    ["text after the array", `[${A}]\n${B}\n${B}`, /^2: More text follows/],
    ["a comment", `${A}\n// note\n${B}`, /^2: .*comment/],
    ["a Markdown fence", `\`\`\`json\n${A}`, /^1: .*Markdown/],
    ["Cyrillic in a code page", iconv.encode('{"a":"Привет"}', "cp1251"), /^1: .*Windows-1251.*--encoding/],
    [
      "a stray byte among UTF-8",
      Buffer.from([...Buffer.from(`${A}\n"`), 0xe9, 0x22]),
      /^2: .*other lines are/,
    ],
    ["Python's repr", "{'a': 1}", /^1: .*single quote/],
    ["a number in two parts", '{\n "a": 1 2\n}', /^2: .*comma or } is missing/],
  ])("names %s, once", async (_, content, expected) => {
    expect(await problems(content)).toEqual([expect.stringMatching(expected)]);
  });

  test("blames only the line that is cut short, wherever the cut is", async () => {
    const dir = project();
    for (let cut = 1; cut < B.length; cut++) {
      const found = await read([A, B.slice(0, cut), A, "oops", B].join("\r\n"), { dir });
      expect(found.map((it) => [it.line, it.text])).toEqual(
        [A, undefined, A, undefined, B].map((t, at) => [at + 1, t]),
      );
    }
  });

  test("refuses items past the limits, and reads on", async () => {
    const content = [`"${"x".repeat(200)}"`, `"${"x".repeat(2e6)}"`, "[[[[1]]]]", A].join("\n");
    expect(await texts(content, { limits: { bodyBytes: 100, depth: 3 } })).toEqual([
      expect.stringContaining("limits.bodyBytes"),
      expect.stringContaining("limits.bodyBytes"),
      expect.stringContaining("limits.depth"),
      A,
    ]);
  });

  test("does not count indentation towards the limit", async () => {
    expect(await texts(PRETTY, { limits: { bodyBytes: Buffer.byteLength(A) } })).toEqual([A]);
  });

  test("any bytes give items and printable problems, never a throw", async () => {
    const dir = project();
    const property = fc.asyncProperty(fc.uint8Array({ maxLength: 60 }), async (bytes) => {
      for (const item of await read(bytes, { dir })) {
        if (item.problem) expect(item.problem).toMatch(/^[ -~…]+$/);
        else expect(() => JSON.parse(item.text)).not.toThrow();
      }
    });
    await fc.assert(property, { seed: 4, numRuns: 300 });
  });

  test("notices a file that changes between two readings", async () => {
    const path = join(project({ input: A }), "input");
    const input = await Input.open(path);
    onTestFinished(() => input.close());
    expect(await all(readItems(input, DEFAULT_LIMITS))).toHaveLength(1);
    appendFileSync(path, `\n${B}`);
    await expect(all(readItems(input, DEFAULT_LIMITS))).rejects.toThrow(/changed while/);
  });
});

test("raw lines keep their bytes and their numbers", async () => {
  const long = "x".repeat(65_535 - 3);
  const bytes = Buffer.from(`\xef\xbb\xbf${long}\r\n {"type": \r\n\n \ncaf\xe9\rlast`, "latin1");
  const lines = await read(bytes, { reader: readLines });
  expect(lines.map((it) => [it.line, it.bytes.toString("latin1")])).toEqual([
    [1, long],
    [2, ' {"type": '],
    [5, "caf\xe9"],
    [6, "last"],
  ]);
});
