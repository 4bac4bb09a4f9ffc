import { expect, test } from "vitest";
import { compileFilter } from "../../src/rules/filter.js";

// Each row: a filter, payloads that match it, payloads that do not.
test.each([
  [{}, [{}, null, 5], []],
  [{ a: 1 }, [{ a: 1 }, { a: [0, 1] }, { a: 1n }], [{ a: "1" }, { a: true }, { a: [[1]] }, {}, null]],
  [{ a: null }, [{}, { a: null }, { a: [null] }], [{ a: 0 }, { a: [] }]],
  [{ "a.b": null }, [{}, { a: 1 }, { a: [{ b: 1 }, {}] }], [{ a: [] }, { a: [1] }, { a: [{ b: 1 }] }]],
  [{ a: [1, 2] }, [{ a: [1, 2] }, { a: [[1, 2], 3] }], [{ a: [2, 1] }, { a: [1, 2, 3] }]],
  [{ a: { x: 1, y: 2 } }, [{ a: { y: 2, x: 1 } }], [{ a: { x: 1 } }, { a: { x: 1, y: 2, z: 3 } }]],
  [{ "a.1": 5 }, [{ a: [0, 5] }, { a: { 1: 5 } }, { a: [{ 1: 5 }] }], [{ a: [5] }]],
  [{ a: { $ne: 1 } }, [{}, { a: [] }, { a: 2 }], [{ a: [1, 2] }]],
  [{ a: { $gt: 1, $lt: 3 } }, [{ a: 2 }, { a: [0, 4] }], [{ a: 1 }, { a: "2" }, { a: null }, { a: NaN }]],
  [{ a: { $elemMatch: { $gt: 1, $lt: 3 } } }, [{ a: [0, 2] }], [{ a: [0, 4] }, { a: 2 }, { a: [[2]] }]],
  [{ a: { $elemMatch: { x: 1, y: 1 } } }, [{ a: [{ x: 1, y: 1 }] }], [{ a: [{ x: 1 }, { y: 1 }] }]],
  [{ a: { $gte: null } }, [{}, { a: null }], [{ a: 0 }]],
  [{ a: { $not: { $gt: 1 } } }, [{}, { a: "x" }, { a: 1 }], [{ a: [0, 2] }]],
  [{ a: { $nin: [null] } }, [{ a: 0 }], [{}]],
  [{ a: { $exists: true } }, [{ a: null }, { a: [] }], [{}, { a: undefined }]],
  [{ a: { $size: 1 } }, [{ a: [[1, 2]] }], [{ a: "x" }, { a: [[1], [2]] }]],
  [{ a: { $all: [1] } }, [{ a: 1 }, { a: [2, 1] }], [{ a: [2] }]],
  [{ a: { $all: [] } }, [], [{ a: [] }, {}]],
  [{ a: { $regex: "^é.$", $options: "i" } }, [{ a: "É😀" }, { a: [1, "éa"] }], [{ a: "ea" }, {}]],
  [{ a: /^\d+$/ }, [{ a: "12" }], [{ a: 12 }]],
  [{ a: 9007199254740993n }, [{ a: 9007199254740993n }], [{ a: 9007199254740992 }]],
  [{ a: { $gte: "2026-01-01" } }, [{ a: new Date("2026-01-01") }], [{ a: new Date("2025-12-31") }]],
  [{ constructor: { $exists: true } }, [{ constructor: 1 }], [{}]],
  [{ "a.length": 1 }, [{ a: { length: 1 } }], [{ a: [0] }, { a: "x" }]],
])("%o has MongoDB's meaning", (filter, matching, others) => {
  const { test: matches, explain } = compileFilter(filter);
  expect([...matching, ...others].filter(matches)).toEqual(matching);
  expect([...matching, ...others].filter((payload) => explain(payload))).toEqual(others);
});

test.each([
  [{ a: 1, b: { $gt: 5 } }, { a: 1, b: 4 }, 'b does not match {"$gt": 5}'],
  [{ b: { $gt: 5 } }, { b: "secret" }, 'b does not match {"$gt": 5}: it is text, not a number'],
  [{ $and: [{ "a.b": "x" }] }, {}, 'a.b does not match "x": it is missing'],
  [{ $or: [{ a: 1 }, { a: 2 }] }, { a: 3 }, "no part of $or holds (a does not match 1; a does not match 2)"],
])("%j names the part that said no, and never the value", (filter, payload, why) => {
  expect(compileFilter(filter).explain(payload)).toBe(why);
});

test("nothing in a filter is run as code, and a later change to it has no effect", () => {
  expect(() => compileFilter({ $where: "true" })).toThrow('Unknown operator "$where"');
  expect(() => compileFilter({ a: () => true })).toThrow("must be JSON");
  expect(() => compileFilter({ a: undefined })).toThrow("is undefined");
  const filter = { a: { $in: [1] } };
  const compiled = compileFilter(filter);
  filter.a.$in[0] = 2;
  expect(compiled.test({ a: 1 })).toBe(true);
});

test("a filter that contains itself is refused", () => {
  const filter = { $and: [] };
  filter.$and.push(filter);
  expect(() => compileFilter(filter)).toThrow("contains itself");
});
