import { type } from "arktype";
import { anyMessage, computed, convert, message, RetryLaterError, spec, validator, where } from "postroom";
import { createHarness } from "postroom/testing";
import * as v from "valibot";
import { describe, expect, test, vi } from "vitest";
import { z } from "zod";
import { allAttempts, deliver, failing, handles, Job, listens } from "./setup.js";

const raw = (handlers, record, options = {}) => createHarness({ handlers, ...options }).deliverRaw(record);

describe("reasons", () => {
  test.each([
    ["malformed", '{"type":'],
    ["malformed", '{"n":1}'],
    ["too-large", { type: "Job", body: `{"n":1${" ".repeat(100)}}` }],
    ["too-large", { type: "Job", body: "[[[[[1]]]]]" }],
    ["unknown-type", { type: "Jbo", body: "{}" }],
    ["invalid", { type: "Job", body: '{"n":"1"}' }],
    ["invalid", { type: "Job", body: null }],
  ])("%s, at once and with no step run: %j", async (reason, record) => {
    const handlers = [handles("h"), listens("audit", {}, anyMessage)];
    const result = await raw(handlers, record, { limits: { bodyBytes: 100, depth: 4 } });
    expect(result).toMatchObject({ outcome: "dead", reason, ran: [] });
  });

  const no = { canHandle: () => false };
  test.each([
    ["no handler took it", "unhandled", () => [handles("h", no), listens("l")]],
    ["it has only anyMessage listeners", "unhandled", () => [Job, listens("l", {}, anyMessage)]],
    ["it has no steps", "unhandled", () => [Job, handles("h", {}, message("Other", z.null()))]],
    ["it has only listeners, which said no", null, () => [listens("l", no)]],
    ["an anyMessage handler took it", null, () => [Job, handles("h", {}, anyMessage)]],
  ])("when %s, the reason is %s", async (_, reason, handlers) => {
    expect(await deliver(handlers())).toMatchObject({ outcome: reason ? "dead" : "done", reason });
    expect(await deliver(handlers(), { onUnhandled: "ignore" })).toMatchObject({ outcome: "done", reason });
  });

  test("onUnknown drops unknown types, and nothing else", async () => {
    const options = { onUnknown: "ignore" };
    const unknown = await raw([handles("h")], { type: "Nope", body: "{}" }, options);
    expect(unknown).toMatchObject({ outcome: "done", reason: "unknown-type" });
    expect((await raw([handles("h")], "{", options)).outcome).toBe("dead");
  });

  test.each([
    ["Zod", z.object({ n: z.number() })],
    ["async Zod", z.object({ n: z.number().refine(async () => true) })],
    ["Valibot", v.object({ n: v.number() })],
    ["ArkType", type({ n: "number" })],
  ])("%s schemas accept and refuse", async (_, schema) => {
    const Typed = message("Typed", schema);
    const harness = createHarness({ handlers: [handles("h", {}, Typed)] });
    expect((await harness.deliver(Typed, { n: 1 })).outcome).toBe("done");
    expect((await harness.deliver(Typed, { n: "1" })).issues).toMatchObject([{ path: "n" }]);
  });
});

describe("validators", () => {
  const never = (description, options) => spec(description, () => false, options);

  test("every failed spec is reported, from the type, its parents and anyMessage", async () => {
    const Child = message("Child", z.object({ n: z.number() }), { extends: [Job] });
    const handlers = [
      handles("h"),
      validator(
        Job,
        never("parent", { path: "n" }),
        spec("holds", () => true),
      ),
      validator(
        [Child, Job],
        spec("async", async () => false),
        where({ n: 2 }),
      ),
      validator(anyMessage, never("any")),
    ];
    expect(await createHarness({ handlers }).deliver(Child, { n: 1 })).toMatchObject({
      reason: "invalid",
      ran: [],
      issues: [
        { path: "n", message: "parent" },
        { path: "", message: "async" },
        { path: "n", message: 'matches {"n": 2}' },
        { path: "", message: "any" },
      ],
    });
  });

  test("one that throws is retried, and is never called invalid", async () => {
    const flaky = (times) => [
      handles("h"),
      validator(Job, spec("known", failing(times, new Error("down"), true))),
    ];
    expect(await allAttempts(deliver(flaky(1)))).toMatchObject([
      { ran: [] },
      { outcome: "done", ran: ["h"] },
    ]);
    const attempts = await allAttempts(deliver(flaky(9), { retry: { attempts: 2 } }));
    expect(attempts).toMatchObject([{}, { reason: "failed", errors: [{ step: null, message: "down" }] }]);
  });

  test("a refusal that one meets in a send of its own is a throw like any other", async () => {
    const refusal = await createHarness({ handlers: [handles("h")] })
      .deliver(Job, { n: NaN })
      .catch((e) => e);
    const result = await deliver([handles("h"), validator(Job, spec("sends", failing(1, refusal)))]);
    expect(result.outcome).toBe("retry");
  });
});

describe("conversions", () => {
  const V1 = message("V1", z.object({ text: z.string() }));
  const V2 = message("V2", z.object({ count: z.coerce.number() }));
  const v1 = (handlers) => createHarness({ handlers: [handles("h"), handlers] }).deliver(V1, { text: "7" });

  test("chain, and the message goes on as the last type, through its validators", async () => {
    const handle = vi.fn((m, ctx) => [m, ctx.type]);
    const chain = [
      convert(V2, Job, async (m) => ({ n: m.count })),
      convert(V1, V2, (m) => ({ count: m.text })),
    ];
    expect((await v1([chain, listens("l", { handle })])).outcome).toBe("done");
    expect(handle).toHaveReturnedWith([{ n: 7 }, "Job"]);
    expect((await v1([chain, validator(Job, where({ n: 8 }))])).reason).toBe("invalid");
  });

  test("a result that the target's schema refuses is invalid, and names the conversion", async () => {
    expect(await v1([convert(V1, Job, (m) => ({ n: m.text }))])).toMatchObject({
      reason: "invalid",
      issues: [{ path: "n" }],
      errors: [{ message: expect.stringContaining("from V1 to Job") }],
    });
  });

  test("a throw is invalid, unless it asks for a retry", async () => {
    expect((await v1([convert(V1, Job, failing())])).reason).toBe("invalid");
    const later = await v1([convert(V1, Job, failing(1, new RetryLaterError(5), { n: 1 }))]);
    expect(later.delay).toBe(5);
    expect((await later.retry()).outcome).toBe("done");
  });

  test("a validator of the old type is asked before the conversion", async () => {
    const result = await v1([convert(V1, Job, () => ({ n: 1 })), validator(V1, where({ text: "8" }))]);
    expect(result).toMatchObject({ reason: "invalid", issues: [{ path: "text" }] });
  });

  test("a parent's validator is asked once, of the payload that steps will get", async () => {
    const check = vi.fn(() => true);
    await v1([convert(V1, Job, () => ({ n: 1 })), validator(anyMessage, spec("any", check))]);
    expect(check.mock.calls.map(([m]) => m)).toEqual([{ n: 1 }]);
  });

  test("a value computed from the old payload is not served for the new one", async () => {
    const Fields = computed(anyMessage, Object.keys);
    const handle = vi.fn((m, ctx) => ctx.get(Fields));
    await v1([convert(V1, Job, (m, ctx) => ({ n: ctx.get(Fields).length })), listens("l", { handle })]);
    expect(handle).toHaveReturnedWith(["n"]);
  });
});
