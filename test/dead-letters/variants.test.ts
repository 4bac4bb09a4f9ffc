import { expect, test } from "vitest";
import { Variants } from "../../src/dead-letters/variants.js";
import { many, newQueue } from "./rig.js";

const failing = (message: string, more = {}) => ({ error: { name: "Error", message, stack: "" }, ...more });

function top(texts: Iterable<string>) {
  const variants = new Variants();
  for (const text of texts) variants.add(text);
  return variants.top();
}

test("a cause has its five commonest wordings, commonest first", () => {
  const texts = [1, 2, 3, 4, 5, 6, 7].flatMap((n) => Array(n).fill(`Shard ${n} is down`));
  expect(top(texts)).toEqual([7, 6, 5, 4, 3].map((n) => ({ text: `Shard ${n} is down`, count: n })));
});

test.each([
  [(status, n) => `HTTP ${status} for order ${n}`, (status) => `HTTP ${status} for order …`],
  [(status, n) => `GET /orders/${n}: ${status} Bad luck`, (status) => `GET … ${status} Bad luck`],
  [
    (status, n) => `Request of ${n % 2 ? "Ann Lee" : `u${n}`} (${n}) failed with status code ${status}`,
    (status) => `Request of … failed with status code ${status}`,
  ],
])("a rare status is not lost among errors that each hold an id (%#)", (error, shown) => {
  const texts = Array.from({ length: 2000 }, (_, n) => error(n < 1990 ? 503 : 401, n));
  expect(top(texts)).toEqual([
    { text: shown(503), count: 1990 },
    { text: shown(401), count: 10 },
  ]);
});

test("a common wording keeps its count among thousands of rare ones", () => {
  const texts = Array.from({ length: 5000 }, (_, n) => (n % 10 === 0 ? "No such user" : `No user u${n}`));
  expect(top(texts)[0]).toEqual({ text: "No such user", count: 500 });
});

test("wordings are masked, and counted as they are shown", async () => {
  const { dead } = newQueue()();
  const card = (n) => `411111111111111${n}`;
  await dead.import(
    many(3, (n) =>
      failing(`${card(n)} got HTTP ${n ? 503 : 401}`, { redact: ["card"], body: `{"card":"${card(n)}"}` }),
    ),
  );
  const [{ variants }] = await dead.summary();
  expect(variants).toEqual([
    { text: "[redacted] got HTTP 503", count: 2 },
    { text: "[redacted] got HTTP 401", count: 1 },
  ]);
});
