import { ConfigError, database, DeferError } from "postroom";
import { expect, test } from "vitest";
import { deferralOf } from "../../src/define/errors.js";

test.each([
  [{ pauseThrotle: true }, /DeferError.*pauseThrotle is not an option. Did you mean "pauseThrottle"/],
  [{ pauseThrottle: "yes" }, /pauseThrottle is 'yes', but must be true or false/],
  ["Rate limited", /options is 'Rate limited', but must be an object/],
])("DeferError refuses the options %j", (options, complaint) => {
  expect(() => new DeferError(5, options)).toThrow(ConfigError);
  expect(() => new DeferError(5, options)).toThrow(complaint);
});

test("DeferError takes null for no options, and keeps a cause", () => {
  expect(deferralOf(new DeferError(5, null))).toEqual({ delay: 5, pauseThrottle: false });
  expect(new DeferError(5, { cause: "429", pauseThrottle: undefined }).cause).toBe("429");
});

test("database refuses a misspelt option, and a pool in place of a function that makes one", () => {
  expect(() => database("shop", () => ({}), { clsoe() {} })).toThrow(/"shop".*Did you mean "close"/);
  expect(() => database("shop", { query() {} })).toThrow(/second argument .* must be a function/);
});
