// Values that are stored, or that users store. Never edit one to make a test pass: see docs/compatibility.md.
import { handler, message, PermanentError, spec, validator } from "postroom";
import { createHarness } from "postroom/testing";
import { describe, expect, onTestFinished, test } from "vitest";
import { z } from "zod";
import { causeOf } from "../../src/dead-letters/cause.js";
import { derivedOrigin, markOf, originOf, withOrigin } from "../../src/records/origin.js";
import { letterJobId } from "../../src/transports/bullmq/letter-store.js";
import { partitionOf } from "../../src/transports/kafka/client/partitioner.js";
import { readCommitState } from "../../src/transports/kafka/group/commit-state.js";
import { CRASHED } from "../../src/worker/quarantine.js";
import { bury } from "../dead-letters/bury.js";

const Job = message("Job", z.object({ items: z.array(z.number("must be a number")).optional() }).loose());

const throwing = (error) => [
  handler(Job, {
    name: "work",
    handle() {
      throw error;
    },
  }),
];
const never = [handler(Job, { name: "work", canHandle: () => false, handle() {} })];
const job = (body) => ({ type: "Job", body });

test("the ids and headers of what a step sends", async () => {
  const twice = handler(Job, {
    name: "fan-out",
    async handle(_job, ctx) {
      await ctx.send(Job, {});
      await ctx.send(Job, {});
    },
  });
  const harness = createHarness({ handlers: [twice] });
  onTestFinished(() => harness.close());
  const { sent } = await harness.deliver(Job, {}, { id: "parent-é" });
  const headers = { "postroom-correlation-id": "parent-é", "postroom-hops": "1" };
  expect(sent.map(({ id, headers }) => [id, headers])).toEqual([
    ["03547251-d476-8f90-8a36-d8d4e7c6f69b", headers],
    ["e7390ff6-4ab1-838e-8d80-f0c470bb9bb1", headers],
  ]);
});

test("a letter's id, before and after a replay", async () => {
  const idOf = async (replay) => (await bury(never, { ...job("{}"), replay }, "row 1")).id;
  expect(await idOf(undefined)).toBe("ef508c7babd831dfc1d1");
  expect(await idOf({ replays: 1, completed: [] })).toBe("a1e2ae059ccaf24a4ab7");
});

test("the id of a letter's BullMQ job", () => {
  expect(letterJobId("0d8d113fb2c60a813265")).toBe("letter-0d8d113fb2c60a813265");
  expect(letterJobId("made:elsewhere")).toBe(
    "letter.e86ce3b62d4bab8e9fb3500a22c451b5e03838017753a22326a0d75259a48fe5",
  );
});

test("origins and inbox marks", () => {
  const record = { key: null, headers: [], body: "{}" };
  const origin = originOf({ queue: "orders", record, wireId: undefined }, "row 1");
  expect(origin).toBe("913533feaeabfb04424b22e2c7300307");
  expect(derivedOrigin(origin, "book", 0)).toBe("0c37f3572931ec19663e5a99aa8bd899");
  expect(withOrigin(record, "orders", origin).headers).toEqual([
    ["postroom-origin", "913533feaeabfb04424b22e2c7300307.fe4d6c78a67a"],
  ]);
  const effect = {
    queue: "orders",
    group: "billing",
    step: "book",
    type: "Job",
    id: "m-1",
    origin: undefined,
  };
  expect([markOf(effect), markOf({ ...effect, origin }), markOf(effect, "letter-1")]).toEqual([
    "2af5168a063242a8c1e1e82f68ec231f",
    "9736031acbb97d17490ec670cf7d9bd9",
    "e85b5e8e5265dc8e3babd35e6d983b6b",
  ]);
});

test("the Kafka partition of a key", () => {
  // The hashes that Kafka's Java client gives these keys, without their sign bit.
  const hashes = {
    21: -973932308,
    foobar: -790332482,
    abc: 479470107,
    "a-little-bit-long-string": -985981536,
  };
  for (const [key, hash] of Object.entries(hashes)) expect(partitionOf(key, 2 ** 31)).toBe(hash & 0x7fffffff);
});

test("Kafka commit metadata whose notes are deflated", () => {
  const metadata =
    'postroom:1:{"offset":100,"seen":200,"unfinished":"wYg","reach":208,"careful":204,"notes":"vY-5DYAwEAR72fgCHvG5lZMDC45H4rHwESCL3hEZDcAUMKNhTiit8qKsmzJ5oAinKovXAJMR2m3xs6h0MIx106k_YQm9m-ZjlwDDEUHFw6Ad3T4I6C247GWJ0x8axfcj9gY"}';
  const progress = { attempts: 2, completed: ["notify"], failures: [{ step: "charge", attempts: 2 }] };
  expect(readCommitState("It", 100, metadata)).toEqual({
    seen: 200,
    unfinished: [100, 101, 150],
    reach: 208,
    careful: 204,
    notes: [100, 101, 150].map((offset) => ({ offset, due: 1735689600000, progress })),
  });
});

describe("causes", () => {
  const refusing = [
    ...never,
    validator(
      Job,
      spec("is paid", () => false, { path: "paid" }),
    ),
  ];

  test.each([
    ["bad JSON", never, job('{"a":}'), "63337f96"],
    ["JSON that is cut off", never, job('{"a":1'), "07de40a5"],
    ["an empty body", never, job(""), "d6ed3b5e"],
    ["bytes that are not UTF-8", never, job(Buffer.from([0xc3, 0x28, 0x00, 0xff, 0x80])), "25acad71"],
    ["no type", never, { body: "{}" }, "e3fa6a01"],
    ["too deep", never, job("[".repeat(300) + "]".repeat(300)), "dbf48f1e"],
    ["too long", never, job(" ".repeat(9 * 2 ** 20)), "b129fe9f"],
    ["an unknown type", never, { type: "Other", body: "{}" }, "83f7c71f"],
    ["no handler takes it", never, job("{}"), "133f1ee4"],
    ["the schema refuses it", never, job('{"items":[1,"two"]}'), "d974f019"],
    ["a validator refuses it", refusing, job("{}"), "4858e7d9"],
    ["a step rejects it", throwing(new PermanentError("The card was declined.")), job("{}"), "5d83eed0"],
  ])("of a letter for %s", async (_name, handlers, record, cause) => {
    expect((await bury(handlers, record)).cause).toBe(cause);
  });

  test.each([
    ["Cannot read properties of undefined (reading 'total')", "6fb2051c"],
    ["connect ECONNREFUSED 10.0.0.7:5432", "24930e00"],
    ["Order 3f2b8c1e-0d4a-4b6f-9a57-1c2d3e4f5a6b of ann@example.com is 3 days late", "cdea484f"],
    ["GET https://example.com/a?b=1 gave HTTP 503 on Mon, 6 Jan 2025 after 20 ms", "4434e074"],
    ['No price for "blue" widgets in Lisbon', "3fdee837"],
  ])("of a step that throws: %s", async (text, cause) => {
    expect((await bury(throwing(new Error(text)), job('{"city":"Lisbon"}'))).cause).toBe(cause);
  });

  const crash = { reason: "crashed", step: null, type: "Job", error: CRASHED, issues: [] };

  test("of a crash, whatever the letter's advice says and whatever the message holds", () => {
    const reworded = { ...crash, error: { ...CRASHED, message: "It died." } };
    const causes = [causeOf(crash), causeOf(reworded), causeOf(crash, { role: "worker" }, ["memory"])];
    expect(new Set(causes)).toEqual(new Set(["c5e065db"]));
  });

  test.each([
    ["malformed", Buffer.from([0xc3, 0x28, 0x00, 0xff, 0x80])],
    ["too-large", "[".repeat(300) + "]".repeat(300)],
  ])("of a %s letter, even if its key is a word of the error", async (_reason, body) => {
    const { cause, error } = await bury(never, job(body));
    for (const key of error.message.match(/\w+/g)) {
      expect((await bury(never, { ...job(body), key })).cause, key).toBe(cause);
    }
  });
});
