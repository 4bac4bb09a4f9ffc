import { expect, test, vi } from "vitest";
import { z } from "zod/v3";
import { runSchema } from "../../src/decode/run-schema.js";

test.each([
  ["a field", (inner) => z.object({ id: inner }), { id: "a" }],
  ["an optional item", (inner) => z.array(inner.optional()), ["a"]],
  ["a lazy schema", (inner) => z.lazy(() => z.object({ id: inner })), { id: "a" }],
])(
  "a Zod 3 refinement that rejects in %s runs once, and its rejection is the result",
  async (_, wrap, value) => {
    const lookUp = vi.fn(() => Promise.reject(new Error("down")));
    await expect(runSchema(wrap(z.string().refine(lookUp)), value)).rejects.toThrow("down");
    expect(lookUp).toHaveBeenCalledTimes(1);
  },
);

test("a Zod 3 schema with no code of the user's stays sync", () => {
  expect(runSchema(z.object({ id: z.string() }), { id: "a" })).toEqual({ value: { id: "a" } });
});
