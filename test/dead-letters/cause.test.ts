import { handler, message } from "postroom";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { errorPattern } from "../../src/dead-letters/error-pattern.js";
import { bury } from "./bury.js";

const Job = message("Job", z.unknown());
const Other = message("Other", z.unknown());

/** A case is an error's message, or that and the payload that led to it. */
async function causeOf(given, { step = "work", type = "Job", make = (text) => new Error(text) } = {}) {
  const [text, payload = {}] = [given].flat();
  const failing = handler([Job, Other], {
    name: step,
    handle() {
      throw make(text);
    },
  });
  return (await bury([failing], { type, body: JSON.stringify(payload) })).cause;
}

const causes = async (cases) => new Set(await Promise.all(cases.map((each) => causeOf(each))));

describe("one bug is one cause", () => {
  test.each(
    Object.entries({
      numbers: ["Balance -12.50 is below 0", "Balance 1,204,000 is below 1e3", "Balance $7 is below 10"],
      ids: [
        "Order 3f2b8c1e-0d4a-4b6f-9a57-1c2d3e4f5a6b not found",
        "Order 17 not found",
        "Order #17 not found",
        "Order ord_9XkQ2 not found",
        "Order 01ARZ3NDEKTSV4RRFFQ69G5FAV not found",
        "Order deadbeef not found",
        "Order cus_NffrFeUfNVxHib not found",
        "Order dGhpcyBp+cyBhbi/BpZA== not found",
      ],
      times: [
        "Lease expired at 2026-12-21T09:30:00.000Z",
        "Lease expired at 2027-01-02 23:59:01+01:00",
        "Lease expired at Mon, 21 Dec 2026 09:30:00 GMT",
        "Lease expired at Tue Jan 05 2027 10:00:00 GMT+0100 (Central European Standard Time)",
        "Lease expired at 1/5/2027, 3:04:05 PM",
        "Lease expired at 1797845400000",
      ],
      durations: ["Timed out after 500ms", "Timed out after 2 s", "Timed out after 1.5 minutes"],
      addresses: [
        "connect ECONNREFUSED 10.0.0.7:5432",
        "connect ECONNREFUSED ::1:5432",
        "connect ECONNREFUSED fe80::1ff:fe23:4567:890a:6379",
        "connect ECONNREFUSED primary:5432",
      ],
      hosts: [
        "No answer from db-7.eu-west-1.rds.amazonaws.com, giving up",
        "No answer from ledger.internal, giving up",
        "No answer from alpha.example.com:443, giving up",
        "No answer from localhost, giving up",
        "No answer from worker-3, giving up",
      ],
      "bare hosts": ["getaddrinfo ENOTFOUND redis", "getaddrinfo ENOTFOUND cache.shop.berlin"],
      URLs: ["GET https://a.test/users/ann?x=y failed", "GET http://10.1.1.1:8080/users/7 failed"],
      "e-mail addresses": ["Mail to ann@example.com bounced", "Mail to bob.b+x@mail.co.uk bounced"],
      lists: ["Out of stock: [1]", "Out of stock: [1, 2, 3]"],
      plurals: ["1 item left", "3 items left"],
      "quoted values": [
        ['No customer "ann"', { name: "ann" }],
        ['No customer "van der Berg, Bo"', { deep: [{ name: "van der Berg, Bo" }] }],
        ['No customer "a \\"b\\" c"', { name: 'a "b" c' }],
        "No customer 'Zoë Adams'",
        'No customer "42"',
      ],
      "bare values": [
        ["No account for alice here", { user: "alice" }],
        ["No account for acme-corp here", { user: "acme-corp" }],
        ["No account for Bo Berg here", { user: "Bo Berg" }],
        ["No account for u17 here", { user: "u17" }],
      ],
      "payloads that hold one of the error's words": [
        ["fetch failed", { status: "failed" }],
        ["fetch failed", { status: "paid" }],
      ],
      "long messages": [1, 1e9].map((n) => `Bad rows: ${`row ${n} is wrong. `.repeat(500)}`),
    }),
  )("whatever its %s", async (_, cases) => {
    expect((await causes(cases)).size).toBe(1);
  });

  test("across types", async () => {
    expect(await causeOf("Down", { type: "Other" })).toBe(await causeOf("Down"));
  });
});

describe("two bugs are two causes", () => {
  test.each([
    ["connect ECONNREFUSED 10.0.0.7:5432", "connect ETIMEDOUT 10.0.0.7:5432"],
    [
      "Cannot read properties of undefined (reading 'total')",
      "Cannot read properties of undefined (reading 'id')",
    ],
    ["order.items.map is not a function", "order.save is not a function"],
    ["this.app is not a function", "this.io is not a function"],
    ['column "price" does not exist', 'column "tax" does not exist'],
    ['Missing "DB_URL"', 'Missing "API_KEY"'],
    ['Upstream said "rate limit exceeded"', 'Upstream said "invalid api key"'],
    ['HTTP 400: {"error":"declined"}', 'HTTP 400: {"error":"expired"}'],
    ["InvalidOperationException", "NullReferenceException"],
    ["Can't open the ledger, it's locked", "Can't close the ledger, it's locked"],
    [
      ["disk is full", { error: "disk is full" }],
      ["card was declined", { error: "card was declined" }],
    ],
    [
      ["connection refused", { mode: "refused" }],
      ["connection reset", { mode: "reset" }],
    ],
  ])("%j and %j", async (...cases) => {
    expect((await causes(cases)).size).toBe(2);
  });

  test("the same words from another step or class of error", async () => {
    const variants = [{}, { step: "other" }, { make: (text) => new TypeError(text) }];
    expect(new Set(await Promise.all(variants.map((each) => causeOf("Down", each)))).size).toBe(3);
  });
});

describe("an invalid payload", () => {
  const schema = z.object({
    items: z.array(z.object({ price: z.number() })).optional(),
    byId: z.record(z.string(), z.number()).optional(),
    line1: z.string().optional(),
    line2: z.string().optional(),
    state: z.enum(["on_hold", "sent"]).optional(),
  });
  const types = [message("A", schema), message("B", schema)];
  const cause = async (payload, type = "A") =>
    (await bury(types, { type, body: JSON.stringify(payload) })).cause;

  test("has one cause whatever the index, the key, the type or the other fields", async () => {
    const bad = { price: "1" };
    expect(await cause({ items: [{ price: 1 }, bad, bad] }, "B")).toBe(await cause({ items: [bad] }));
    expect(await cause({ byId: { "u-1007": "" } })).toBe(await cause({ byId: { 52: "" } }));
    expect(await cause({ state: "lost", line1: "on_hold" })).toBe(await cause({ state: "gone" }));
  });

  test("has another for another field or another problem", async () => {
    const all = await Promise.all([{ line1: 1 }, { line2: 1 }, { line1: null }].map((each) => cause(each)));
    expect(new Set(all).size).toBe(3);
  });
});

test("unknown and unhandled types have a cause each", async () => {
  const types = ["OrderV1", "OrderV2", "Job", "Other", "orderv1"];
  const all = await Promise.all(
    types.map(async (type) => (await bury([Job, Other], { type, body: "{}" })).cause),
  );
  expect(new Set(all).size).toBe(4);
  expect(all[4]).toBe(all[0]);
});

test("a stored cause keeps its value from release to release", async () => {
  expect(await causeOf("connect ECONNREFUSED 10.0.0.7:5432")).toMatchInlineSnapshot(`"24930e00"`);
});

test("a pattern is bounded whatever the message", () => {
  for (const unit of ['"', "a.", "1:", "'a ", "#", "(", "a@", "\\"]) {
    expect(errorPattern(unit.repeat(100_000), new Set()).length).toBeLessThanOrEqual(300);
  }
});
