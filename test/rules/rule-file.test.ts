import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Ajv } from "ajv";
import { action, loadHandlers, message } from "postroom";
import { createHarness } from "postroom/testing";
import { expect, test } from "vitest";
import { z } from "zod";
import { GROUP_FIELDS, RULE_FIELDS } from "../../src/rules/group.js";
import { JUNCTIONS, OPERATORS } from "../../src/rules/parse-filter.js";
import { project, ROOT } from "../support/cli.js";

const schema = JSON.parse(readFileSync(join(ROOT, "schema/rules.schema.json"), "utf8"));
const fitsSchema = new Ajv({ strict: true, allowUnionTypes: true }).compile(schema);

const T = message("T", z.unknown());
async function deliver(content, payload = {}) {
  const dir = project({ "handlers/x.rules.json": content });
  const handlers = [action(T, { name: "act", handle() {} }), await loadHandlers(join(dir, "handlers"))];
  return createHarness({ handlers }).deliver(T, payload);
}

const group = (fields) => ({ group: "g", type: "T", rules: [], ...fields });
const rule = (fields) => group({ rules: [{ id: 7, when: {}, then: "act", ...fields }] });
const when = (filter) => rule({ when: filter });

test.each([
  [
    group({
      $schema: "rules.schema.json",
      description: "",
      match: "first",
      completedField: "a.b",
      type: ["T"],
    }),
  ],
  [[group(), group({ group: "h" })]],
  [rule({ id: "seven", with: [1], description: "" })],
  [when({ a: null, "b.0.c": [1, { d: {} }], e: {} })],
  [when({ a: { $eq: {}, $ne: [], $gt: 1, $gte: "a", $lt: true, $lte: null, $in: [], $nin: [1] } })],
  [when({ a: { $exists: 1, $regex: "^a", $options: "is", $size: 0, $not: { $size: 1 } } })],
  [when({ a: { $all: [1, { $elemMatch: { $gt: 1 } }], $elemMatch: { b: 1, $or: [{ c: 1 }] } } })],
  [when({ $and: [{}], $or: [{ a: 1 }], $nor: [{ $and: [{ a: 1 }] }] })],
])("both a worker and the JSON Schema accept %j", async (data) => {
  expect((await deliver(JSON.stringify(data))).outcome).toBe("done");
  expect(fitsSchema(data)).toBe(true);
});

test.each([
  [null, "A rule group is an object"],
  [[group(), 5], "group at position 2"],
  [group({ group: " " }), '"group" must be'],
  [group({ type: [] }), '"type" must be'],
  [group({ match: "any" }), 'group "g": "match" must be'],
  [group({ completedField: "a." }), '"completedField" must be'],
  [group({ completedFeild: "a" }), 'Did you mean "completedField"'],
  [group({ rules: {} }), '"rules" must be'],
  [group({ rules: ["act"] }), "rule at position 1: A rule is an object"],
  [rule({ id: 1.5 }), 'rule at position 1: "id" must be'],
  [rule({ when: undefined }), 'rule "g/7": "when" is missing'],
  [rule({ then: undefined }), 'rule "g/7": "then" must be'],
  [rule({ description: 1 }), '"description" must be text'],
  [when([]), "A filter must be an object"],
  [when({ a: { $gtt: 1 } }), 'rule "g/7": At "a": Unknown operator "$gtt"'],
  [when({ $where: "1" }), 'Unknown operator "$where"'],
  [when({ $not: { a: 1 } }), 'use {"$nor"'],
  [when({ $or: [] }), "one or more filters"],
  [when({ "a..b": 1 }), "empty part"],
  [when({ a: { b: { $gt: 1 } } }), "Use a dotted path"],
  [when({ a: { $gt: 1, lt: 5 } }), 'Did you mean "$lt"'],
  [when({ a: { $or: [{}] } }), "joins whole filters"],
  [when({ a: { $gt: [1] } }), "$gt takes a number"],
  [when({ a: { $in: 1 } }), "$in takes an array"],
  [when({ a: { $all: [{ $gt: 1 }] } }), "would be compared as data"],
  [when({ a: { $exists: "false" } }), "$exists takes true or false"],
  [when({ a: { $size: -1 } }), "$size takes a whole number"],
  [when({ a: { $not: 1 } }), "$not takes operators"],
  [when({ a: { $elemMatch: 1 } }), "$elemMatch takes a filter"],
  [when({ a: { $options: "i" } }), "$options needs a $regex"],
  [when({ a: { $regex: "a", $options: "g" } }), 'no option "g"'],
])("both a worker and the JSON Schema refuse %j", async (data, problem) => {
  const text = JSON.stringify(data);
  const error = await deliver(text).catch((thrown) => thrown);
  expect(error).toMatchObject({ name: "ConfigError", message: expect.stringContaining(problem) });
  expect(error.message).toContain("x.rules.json");
  expect(fitsSchema(JSON.parse(text))).toBe(false);
});

test("the JSON Schema names every field and operator", () => {
  const names = (part) => Object.keys(schema.definitions[part].properties);
  expect(["group", "rule", "filter", "operators"].map(names)).toEqual([
    GROUP_FIELDS,
    RULE_FIELDS,
    JUNCTIONS,
    OPERATORS,
  ]);
});

const withWhen = (source) => JSON.stringify(when("WHEN")).replace('"WHEN"', source);

test.each([
  ["", "line 1, column 1: The rule file is not JSON"],
  ['{\n  "group": "g",\n}', "line 3, column 1: The rule file is not JSON"],
  [withWhen('{"a":{"$gt":1},"a":{"$lt":5}}'), '"a" is given twice'],
  [Buffer.from('{"group":"caf\xe9"}', "latin1"), "Save it as UTF-8"],
  ["[".repeat(100_000), "x.rules.json"],
  [JSON.stringify(group({ rules: [7, "7"].map((id) => ({ id, when: {}, then: "act" })) })), "the same id"],
])("a worker refuses what no schema can see (%#)", async (content, problem) => {
  await expect(deliver(content)).rejects.toThrow(problem);
});

test.each(["utf8", "utf16le"])("a file in %s with a byte-order mark is read", async (encoding) => {
  expect((await deliver(Buffer.from(`\ufeff${withWhen('{"a":"é"}')}`, encoding), { a: "é" })).ran).toEqual([
    "g/7",
  ]);
});

test("a 64-bit id in a file keeps every digit", async () => {
  const content = withWhen('{"a":9007199254740993}');
  expect((await deliver(content, { a: 9007199254740993n })).ran).toEqual(["g/7"]);
  expect((await deliver(content, { a: 9007199254740992n })).ran).toEqual([]);
});
