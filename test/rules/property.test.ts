import fc from "fast-check";
import { Query } from "mingo";
import { expect, test } from "vitest";
import { compileFilter } from "../../src/rules/filter.js";
import { compileGroups } from "../../src/rules/group.js";

const seed = Number(process.env.SEED ?? 20_261_221);
const some = (item, maxLength = 3, minLength = 0) => fc.array(item, { minLength, maxLength });
const plain = (arbitrary) => arbitrary.map((value) => structuredClone(value));
const optionalFields = (model) => plain(fc.record(model, { requiredKeys: [] }));
const merged = (parts) => some(parts, 3, 1).map((all) => Object.assign({}, ...all));
const named = (names, operand) =>
  fc.tuple(fc.constantFrom(...names), operand).map(([name, value]) => ({ [name]: value }));

const number = fc.constantFrom(-1, 0, 1, 1.5, 2, 3);
const text = fc.constantFrom("", "1", "a", "ab", "B");
const scalar = fc.oneof({ weight: 3, arbitrary: number }, text, fc.constantFrom(true, false, null));
const RANGES = ["$gt", "$gte", "$lt", "$lte"];

const operator = (value, bound) =>
  fc.oneof(
    named(["$eq", "$ne"], value),
    { weight: 3, arbitrary: named(RANGES, bound) },
    { weight: 2, arbitrary: named(["$in", "$in", "$nin"], some(value)) },
    named(["$exists"], fc.boolean()),
    named(["$regex"], fc.constantFrom("^a", "b$", "^$", "[A-Z1]")),
  );
const condition = (value, bound) => {
  const operators = merged(operator(value, bound));
  return fc.oneof(value, operator(value, bound), operators, named(["$not"], operators));
};
const filters = (field) =>
  fc.letrec((tie) => ({
    filter: fc.oneof(
      { maxDepth: 2 },
      { weight: 3, arbitrary: merged(field) },
      merged(fc.oneof(field, named(["$and", "$or", "$or", "$nor"], some(tie("filter"), 3, 1)))),
    ),
  })).filter;

// mingo departs from MongoDB on arrays within arrays, on a field that is missing from some items of an array,
// and on $all, $size and $elemMatch of what is no array. filter.test.ts has those; they are left out here.
test("verdicts agree with mingo's", () => {
  const present = scalar.filter((value) => value !== null);
  const item = plain(fc.record({ x: present, y: present }));
  const payload = optionalFields({
    a: scalar,
    b: fc.oneof(scalar, some(scalar)),
    o: fc.oneof(scalar, optionalFields({ x: fc.oneof(scalar, some(scalar)) })),
    list: some(present),
    items: some(item, 3, 1),
  });
  const bound = fc.oneof(number, text);
  const field = fc.oneof(
    { weight: 4, arbitrary: named(["a", "b", "o.x", "list", "list.0"], condition(scalar, bound)) },
    named(["items.x", "items.1.y"], condition(present, bound)),
    named(["list", "b"], some(present, 2)),
    named(["items"], item),
    named(["list"], fc.oneof(named(["$all"], some(present, 2, 1)), named(["$size"], fc.nat(3)))),
    named(["list"], named(["$elemMatch"], merged(named(RANGES, number)))),
    named(["items"], named(["$elemMatch"], merged(named(["x", "y"], condition(present, bound))))),
  );
  const verdicts = { true: 0, false: 0 };
  fc.assert(
    fc.property(filters(field), some(payload, 10, 10), (filter, payloads) => {
      const [ours, theirs] = [compileFilter(filter), new Query(filter)];
      for (const each of payloads) {
        const verdict = ours.test(each);
        verdicts[verdict]++;
        if (verdict !== theirs.test(each)) throw new Error(`We say ${verdict} of ${JSON.stringify(each)}.`);
      }
    }),
    { seed, numRuns: 2000 },
  );
  expect(Math.min(verdicts.true, verdicts.false)).toBeGreaterThan(2000);
});

test.each([0, 1, 2, 3, 4, 5])("the index finds what testing every rule finds (round %d)", (round) => {
  const odd = fc.constantFrom(2n, 2n ** 53n + 1n, 2 ** 53, -0, Infinity, new Date(0), "1970-01-01");
  const wide = fc.oneof({ weight: 6, arbitrary: scalar }, fc.integer({ min: -50, max: 50 }), odd);
  const rare = Array.from({ length: 60 }, (_, at) => `f${at}`);
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 3, depthSize: "large" },
      { weight: 3, arbitrary: wide },
      some(tie("value")),
      optionalFields({ a: tie("value"), 0: tie("value") }),
    ),
  }));
  const payload = fc
    .tuple(
      optionalFields({ a: value, b: value, c: fc.oneof(value, fc.constant(NaN)) }),
      merged(named(rare, value)),
    )
    .map(([common, others]) => ({ ...common, ...others }));
  const simple = condition(fc.oneof({ weight: 9, arbitrary: wide }, value), wide);
  const inner = fc.oneof(merged(operator(wide, wide)), merged(named(["a", "0"], simple)));
  const anyCondition = fc.oneof(
    { weight: 6, arbitrary: simple },
    named(["$elemMatch"], inner),
    named(["$all"], some(wide)),
  );
  const field = fc.oneof(
    { weight: 6, arbitrary: named(["a", "b", "c", "a.a", "b.0", "c.0.a"], anyCondition) },
    named(
      rare.flatMap((name) => [name, `${name}.a`, `${name}.0`]),
      anyCondition,
    ),
  );

  const whens = fc.sample(filters(field), {
    seed: seed + round,
    numRuns: [1, 32, 33, 200, 1000, 3000][round],
  });
  const rules = whens.map((when, id) => ({ id, when, then: "act" }));
  const { groups, problems } = compileGroups(
    ["all", "first"].map((match) => ({ group: "g", type: "T", match, rules })),
    "test",
  );
  expect(problems).toEqual([]);
  const tests = whens.map((when) => compileFilter(when).test);
  for (const each of fc.sample(payload, { seed: seed + round, numRuns: 200 })) {
    const expected = tests.flatMap((matches, id) => (matches(each) ? `g/${id}` : []));
    const [all, first] = groups.map((group) =>
      group
        .matching(each)
        .map((rule) => rule.step)
        .join(),
    );
    expect([all, first], fc.stringify(each)).toEqual([expected.join(), expected[0] ?? ""]);
  }
});

test("so it does among thousands of narrow ranges, where it takes other ways", () => {
  const point = fc.oneof(
    { weight: 50, arbitrary: fc.noBias(fc.nat(3000)) },
    fc.constantFrom(-Infinity, Infinity),
  );
  const width = fc.oneof({ weight: 50, arbitrary: fc.integer({ min: -1, max: 8 }) }, fc.nat(3000));
  const ends = [fc.constantFrom("$gt", "$gte"), fc.constantFrom("$lt", "$lte")];
  const range = fc
    .tuple(point, width, ...ends)
    .map(([low, more, above, below]) => ({ [above]: low, [below]: low + more }));
  const when = fc.oneof(
    { weight: 50, arbitrary: fc.record({ a: range, b: named(RANGES, number) }) },
    fc.record({ a: range, $and: some(named(["a"], range), 1, 1) }),
    named(["a"], named(["$elemMatch"], range)),
    named(["b"], scalar),
  );
  const whens = fc.sample(plain(when), { seed, numRuns: 3000 });
  const rules = whens.map((each, id) => ({ id, when: each, then: "act" }));
  const [group] = compileGroups({ group: "g", type: "T", rules }, "test").groups;
  const tests = whens.map((each) => compileFilter(each).test);
  const a = fc.oneof(
    point,
    point.map((n) => n + 0.5),
    fc.bigInt(0n, 3000n),
    some(point),
    scalar,
    fc.constant(NaN),
  );
  for (const each of fc.sample(fc.record({ a, b: scalar }), { seed, numRuns: 500 })) {
    const expected = tests.flatMap((matches, id) => (matches(each) ? `g/${id}` : []));
    expect(
      group
        .matching(each)
        .map((rule) => rule.step)
        .join(),
      fc.stringify(each),
    ).toBe(expected.join());
  }
});

test.each(["all", "first"])(
  "so it does under %s, where large families of rules ask different things",
  (match) => {
    const small = fc.noBias(fc.nat(200));
    const when = fc.noBias(
      fc.oneof(
        fc.record({ a: small, c: named(RANGES, small) }),
        fc.record({ b: small.map((low) => ({ $gte: low, $lt: low + 2 })), c: named(RANGES, small) }),
        fc.record({
          $or: fc.tuple(fc.record({ a: small }), fc.record({ b: small })),
          c: named(["$ne"], small),
        }),
        fc.oneof(...["a", "b", "c"].map((name) => named([name], small))),
      ),
    );
    const whens = fc.sample(plain(when), { seed, numRuns: 2400 });
    const rules = whens.map((each, id) => ({ id, when: each, then: "act" }));
    const [group] = compileGroups({ group: "g", type: "T", match, rules }, "test").groups;
    const tests = whens.map((each) => compileFilter(each).test);
    const value = fc.oneof(small, small, some(fc.oneof(small, fc.constant(NaN))), scalar);
    for (const each of fc.sample(fc.record({ a: value, b: value, c: value }), { seed, numRuns: 300 })) {
      const expected = tests.flatMap((matches, id) => (matches(each) ? `g/${id}` : []));
      const found = group.matching(each).map((rule) => rule.step);
      expect(found, fc.stringify(each)).toEqual(match === "all" ? expected : expected.slice(0, 1));
    }
  },
);
