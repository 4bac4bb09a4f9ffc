import { action, listener, message, rules } from "postroom";
import { createHarness } from "postroom/testing";
import { expect, test } from "vitest";
import { z } from "zod";
import { compileFilter } from "../../src/rules/filter.js";

test.each(["^(a+)+$", "^(a|aa)*$", "(.*a){20}$"])("%s does not backtrack", ($regex) => {
  const { test: matches } = compileFilter({ text: { $regex } });
  expect(matches({ text: `${"a".repeat(100)}!` })).toBe(false);
  expect(matches({ text: "a".repeat(100) })).toBe(true);
});

test.each(["(?=a)", "(a)\\1", "(", "(a{1000}){1000}"])("%s is refused when it is compiled", ($regex) => {
  expect(() => compileFilter({ text: { $regex } })).toThrow('At "text": $regex cannot be used');
});

test("a simple pattern gives its answer on a long text", () => {
  const { test: matches } = compileFilter({ text: { $regex: "needle" } });
  expect(matches({ text: `${"hay ".repeat(100_000)}needle` })).toBe(true);
  expect(matches({ text: "hay ".repeat(100_000) })).toBe(false);
});

test("a pattern that would take minutes fails the attempt, stops no other step, and works afterwards", async () => {
  let seed = 1;
  const letter = () => "ab"[(seed = (seed * 48271) % 2147483647) & 1];
  const texts = Array.from({ length: 2000 }, () => `${Array.from({ length: 2000 }, letter).join("")}-c`);
  const Texts = message("Texts", z.object({ texts: z.array(z.string()) }));
  const when = { texts: { $elemMatch: { $regex: "(a|b)*a[ab]{999}c" } } };
  const harness = createHarness({
    handlers: [
      action(Texts, { name: "act", handle() {} }),
      rules({ group: "g", type: "Texts", rules: [{ id: 1, when, then: "act" }] }),
      listener(Texts, { name: "after", handle() {} }),
    ],
  });
  expect(await harness.deliver(Texts, { texts })).toMatchObject({
    outcome: "retry",
    ran: ["after"],
    errors: [{ message: expect.stringMatching(/group "g".*\$regex was stopped/) }],
  });
  expect((await harness.deliver(Texts, { texts: [`${"a".repeat(1000)}c`] })).ran).toEqual(["g/1", "after"]);
});
