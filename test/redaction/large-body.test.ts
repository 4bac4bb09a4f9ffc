// For a large body, the worker's log indexes only the values that could be in the line.
import { inspect } from "node:util";
import { handler, message } from "postroom";
import { expect, test } from "vitest";
import { z } from "zod";
import { HIDDEN, Redaction } from "../../src/redaction/redaction.js";
import { rig } from "../worker/rig.js";
import { CASES, leaksIn, SEED } from "./cases.js";

const PADDING = " ".repeat(2 ** 20);

const SPELLINGS = [
  (payload) => JSON.stringify(payload),
  (payload) => JSON.stringify(JSON.stringify(payload)).toUpperCase(),
  (payload) => encodeURIComponent(JSON.stringify(payload)),
  (payload) => inspect(payload, { depth: 9, maxStringLength: 7 }),
  (payload) =>
    JSON.stringify(payload, (_, value) => (typeof value === "string" ? `${value.slice(0, 3)}…` : value)),
];

test(`with seed ${SEED}, a limited redaction masks its texts as the whole one does, and hides others`, () => {
  for (const [at, { type, paths, payload, record }] of CASES.entries()) {
    const body = JSON.stringify(payload) + PADDING;
    const whole = new Redaction({ record: { body, type, headers: [] }, paths, type, payloads: [payload] });
    const text = SPELLINGS[at % SPELLINGS.length](payload).slice(0, 1000);
    const limited = whole.limitedTo([record.id, text]);
    expect(limited.withoutPayload("another text")).toBe(HIDDEN);
    expect(limited.id(record.id)).toBe("id-[redacted]");
    expect(limited.ownText(text)).toBe(whole.ownText(text));
    expect(limited.withoutPayload(text)).toBe(whole.withoutPayload(text));
  }
});

test.each([
  ["a short error", ""],
  ["an error that is shortened", "!".repeat(3000)],
])("the worker's lines about a large message show %s, masked", async (_, tail) => {
  const { paths, payload, copy } = CASES[0];
  const Large = message("LARGE", z.looseObject({}), { redact: paths });
  const handle = () => {
    throw new RangeError(`No account for ${copy}${tail}`);
  };
  const { open, lines } = rig();
  const room = open([handler(Large, { name: "refuse", handle })]);
  await room.send(Large, { ...payload, padding: PADDING }, { id: `id-${copy}` });
  await room.drain();
  const failures = lines.filter((line) => line.error);
  expect(failures).toHaveLength(3);
  for (const line of failures) {
    expect(line).toMatchObject({ messageId: "id-[redacted]", type: "LARGE", error: { name: "RangeError" } });
    expect(line.error.message).toMatch(/^No account for \[redacted\]/);
    expect(line.error.stack).toContain("large-body.test.ts");
  }
  expect(leaksIn(JSON.stringify(lines))).toEqual([]);
});
