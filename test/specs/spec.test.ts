import { spec, where } from "postroom";
import { expect, test, vi } from "vitest";
import { objections } from "../../src/define/spec.js";
import { gate } from "../support/wait.js";

const noes = async (subject, payload = {}) =>
  (await objections(subject, payload, {})).map((each) => each.description);
const [yes, no] = [spec("yes", () => true), spec("no", () => false)];

test("and, or and not are logic's, for every mix of sync, async and promise-returning parts", async () => {
  const parts = [true, false].flatMap((truth) =>
    [() => truth, async () => truth, () => Promise.resolve(truth)].map((fn) => [spec("part", fn), truth]),
  );
  for (const [a, p] of parts) {
    for (const [b, q] of parts) {
      for (const [c, r] of parts) {
        const specs = [a.and(b).or(c), a.or(b).and(c), a.and(b.or(c).not()), a.not().or(b.and(c)).not()];
        const verdicts = await Promise.all(specs.map(async (each) => (await noes(each)).length === 0));
        expect(verdicts).toEqual([(p && q) || r, (p || q) && r, p && !(q || r), !(!p || (q && r))]);
      }
    }
  }
});

test("sync parts run first and short-circuit, wherever they stand", async () => {
  const called = vi.fn();
  const [slow, cheap] = [spec("slow", async () => called()), spec("cheap", called)];
  expect(await noes(slow.and(no).and(cheap))).toEqual(["no"]);
  expect(await noes(slow.not().or(slow.or(yes)).or(cheap))).toEqual([]);
  expect(called).not.toHaveBeenCalled();
});

test("a spec with no async part answers without a promise", () => {
  expect(objections(yes.and(no.not()), {}, {})).toEqual([]);
});

test("async parts run side by side", async () => {
  const [first, second] = [gate(), gate()];
  const meets = (mine, other) => spec("meets", async () => (mine.open(), await other.opened, true));
  expect(await noes(meets(first, second).and(yes).and(meets(second, first)))).toEqual([]);
});

test("a throw is passed on, through not too, once the other parts have ended", async () => {
  let ended = false;
  const slow = spec("slow", async () => (await new Promise(setImmediate), (ended = true)));
  const broken = spec("broken", async () => Promise.reject(new Error("down")));
  await expect(noes(broken.not().and(slow))).rejects.toThrow("down");
  expect(ended).toBe(true);
});

test("it describes itself, and an or objects as a whole", async () => {
  expect(yes.and(no.or(yes)).not().description).toBe("not (yes and (no or yes))");
  const [objection, ...others] = await objections(yes.and(no.or(where({ a: 1 }))), {}, {});
  expect(others).toEqual([]);
  expect(objection.description).toBe('no or matches {"a": 1}');
  expect(objection.explain({})).toBe('"no" said no; a does not match 1: it is missing');
});

test("a filter's objection has the path of the field that said no", () => {
  expect(objections(where({ a: 1, "b.c": 2 }), { a: 1 }, {})).toMatchObject([{ path: "b.c" }]);
});

test("wrong usage is refused where it is written", () => {
  expect(() => spec(() => true)).toThrow("a description and a predicate");
  expect(() => yes.and(() => true)).toThrow("Wrap a function in spec()");
  expect(() => where({ a: { $gtt: 1 }, b: { $in: 1 } })).toThrow("2 problems in the filter");
});
