import { expect, test } from "vitest";
import { compileGroups } from "../../src/rules/group.js";

function warningsOf(whens, payloads) {
  const rules = whens.map((when, id) => ({ id, when, then: "notify" }));
  const [group] = compileGroups({ group: "g", type: "T", rules }, "rules.json").groups;
  const warnings = [];
  for (const payload of payloads) group.matching(payload, (text) => warnings.push(text));
  return warnings;
}

test.each([
  [{ total: { $gte: "1000" } }, { total: 2000 }],
  [{ total: "5" }, { total: 5n }],
  [{ total: { $in: [1, 2] } }, { total: "1" }],
  [{ $or: [{ a: 1 }, { total: { $ne: "5" } }] }, { a: 1, total: 5 }],
  [{ lines: { $elemMatch: { total: { $lt: 5 } } } }, { lines: [{ total: "19.90" }] }],
])("a rule that compares a number with text is reported once: %j", (when, payload) => {
  expect(warningsOf([when], [payload, payload])).toEqual([
    expect.stringMatching(/"g\/0" compares ".*total"/),
  ]);
});

test.each([
  [{ total: { $gte: 1000 } }, [{ total: 5 }, { total: null }]],
  [{ total: { $in: [5, "5"] } }, [{ total: 6 }]],
  [{ at: { $gt: "2026-01-01" } }, [{ at: new Date() }]],
  [{ code: "A" }, [{ code: "B" }, { code: 7 }]],
])("a rule that can match is not reported: %j", (when, payloads) => {
  expect(warningsOf([when], payloads)).toEqual([]);
});

test("many such rules give one warning, also for a field that comes late", () => {
  const whens = Array.from({ length: 1000 }, (_, n) => ({ total: String(n) }));
  const warnings = warningsOf(whens, [...Array(100).fill({}), { total: 1 }]);
  expect(warnings).toEqual([expect.stringContaining("and 999 more")]);
});
