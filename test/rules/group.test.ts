import { expect, test } from "vitest";
import { compileGroups } from "../../src/rules/group.js";

function groupOf(whens, options = {}) {
  const rules = whens.map((when, id) => ({ id, when, then: "act", with: { list: [] } }));
  return compileGroups({ group: "g", type: "T", rules, ...options }, "test").groups[0];
}
const steps = (group, payload) => group.matching(payload).map((rule) => rule.step);

test("rules that the payload lists as completed are skipped, whether by number or as text", () => {
  const group = groupOf([{}, {}, {}], { completedField: "meta.done" });
  expect(steps(group, { meta: { done: [0, "2", null] } })).toEqual(["g/1"]);
  expect(steps(group, { meta: { done: null } })).toHaveLength(3);
  expect(group.explain({ meta: { done: [0] } })[0].why).toBe("meta.done lists it as completed");
});

test('under "first", a completed match ends the group, and a completed mismatch does not', () => {
  const group = groupOf([{ a: 1 }, {}, {}], { match: "first", completedField: "done" });
  expect(steps(group, { a: 1, done: [0] })).toEqual([]);
  expect(steps(group, { a: 2, done: [0] })).toEqual(["g/1"]);
  expect(group.explain({ a: 2 }).map((each) => each.why)).toEqual([
    "a does not match 1",
    undefined,
    "g/1 matched first",
  ]);
});

test("an action cannot change the params that later messages get", () => {
  expect(() => groupOf([{}]).rules[0].params.list.push(1)).toThrow(TypeError);
});

// Reads of the payload stand for cost: testing a rule takes at least one.
test.each([
  ["equality", (id) => ({ kind: "x", a: id, note: { $ne: "" } })],
  ["$in", (id) => ({ kind: "x", a: { $in: [id, -id - 1] }, note: { $ne: "" } })],
  ["ranges", (id) => ({ kind: "x", a: { $gte: id, $lt: id + 1 }, note: { $ne: "" } })],
  ["$or", (id) => ({ $or: [{ a: id }, { b: id }], note: { $ne: "" } })],
  ["a field for each rule", (id) => ({ kind: "x", [`f${id}`]: 1, note: { $ne: "" } })],
])("with %s, one match among 3,000 rules takes a few reads of the payload", (_, when) => {
  const reads = (size) => {
    let count = 0;
    const payload = new Proxy(
      { kind: "x", a: 42, f42: 1, note: "n" },
      { get: (target, name) => (count++, target[name]) },
    );
    expect(steps(groupOf(Array.from({ length: size }, (_, id) => when(id))), payload)).toEqual(["g/42"]);
    return count;
  };
  expect(reads(100)).toBeLessThan(15);
  expect(reads(3000)).toBeLessThan(15);
});
