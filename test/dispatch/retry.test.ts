import { PermanentError, RetryLaterError, message, spec, validator, convert, middleware } from "postroom";
import { createHarness } from "postroom/testing";
import { afterEach, beforeEach, describe, expect, test, vi } from "vitest";
import { z } from "zod";
import { allAttempts, deliver, failing, handles, Job, listens } from "./setup.js";

describe("retries", () => {
  test("by default there are 8 attempts, over more than two minutes, with jitter", async () => {
    const attempts = await allAttempts(deliver([handles("h", { handle: failing() })]));
    expect(attempts).toHaveLength(8);
    expect(attempts[7]).toMatchObject({ outcome: "dead", reason: "failed", errors: [{ step: "h" }] });
    const least = [1000, 2000, 4000, 8000, 16_000, 32_000, 60_000];
    least.forEach((delay, at) => {
      expect(attempts[at].delay).toBeGreaterThanOrEqual(delay);
      expect(attempts[at].delay).toBeLessThanOrEqual(Math.min(delay * 1.25, 60_000));
    });
    expect(attempts.slice(0, 7).map((each) => each.delay)).not.toEqual(least);
  });

  test("a step's setting overrides the worker's, field by field", async () => {
    const step = handles("h", { handle: failing(), retry: { attempts: 3, maxDelay: undefined } });
    const attempts = await allAttempts(deliver([step], { retry: { attempts: 9, delay: 50, maxDelay: 7 } }));
    expect(attempts.map((each) => each.delay)).toEqual([7, 7, null]);
  });

  test("ctx.id stays the same, and ctx.attempt starts again on a replay", async () => {
    const seen = [];
    const handle = (m, { id, attempt }) => Promise.reject(new Error(String(seen.push({ id, attempt }))));
    const attempts = await allAttempts(deliver([handles("h", { handle, retry: { attempts: 2 } })]));
    await allAttempts(attempts[1].replay());
    expect(seen).toEqual([1, 2, 1, 2].map((attempt) => ({ id: seen[0].id, attempt })));
  });

  test.each([
    [1234, 1234],
    [-5, 0],
    [Infinity, 3_600_000],
    [NaN, 7],
  ])("RetryLaterError(%d) waits %d ms and spends an attempt", async (asked, delay) => {
    const step = handles("h", { handle: failing(9, new RetryLaterError(asked)) });
    const attempts = await allAttempts(deliver([step], { retry: { attempts: 2, maxDelay: 7 } }));
    expect(attempts).toMatchObject([{ delay }, { reason: "failed" }]);
  });

  test("when several steps fail, the longest delay applies", async () => {
    const waits = (ms) => listens(`l${ms}`, { handle: failing(1, new RetryLaterError(ms)) });
    expect((await deliver([waits(20), waits(900), waits(5)])).delay).toBe(900);
  });

  test("a step that gave up waits for a replay, while the others go on trying", async () => {
    const handlers = [
      handles("h", { handle: failing(1, new PermanentError("never")) }),
      listens("short", { handle: failing(2), retry: { attempts: 2 } }),
      listens("long", { handle: failing(3) }),
    ];
    const attempts = await allAttempts(deliver(handlers));
    expect(attempts.map((each) => each.ran)).toEqual([
      ["h", "short", "long"],
      ["short", "long"],
      ["long"],
      ["long"],
    ]);
    expect(attempts[3]).toMatchObject({
      reason: "rejected",
      completed: ["long"],
      errors: [{ step: "h", message: "never" }, { step: "short" }],
    });
    expect(await attempts[3].replay()).toMatchObject({ outcome: "done", ran: ["h", "short"] });
  });

  test("a PermanentError counts when it is of a subclass", async () => {
    class Declined extends PermanentError {}
    expect((await deliver([handles("h", { handle: failing(1, new Declined("no")) })])).reason).toBe(
      "rejected",
    );
  });

  const cyclic = new Error("own cause");
  cyclic.cause = cyclic;
  const { proxy, revoke } = Proxy.revocable({}, {});
  revoke();
  test.each([
    ["undefined", () => undefined, /undefined/],
    ["a string", () => "plain text", /plain text/],
    ["its own cause", () => cyclic, /own cause/],
    ["a revoked proxy", () => proxy, /thrown/],
  ])("a step that throws %s fails with a useful message", async (_, thrown, text) => {
    const handle = () => {
      throw thrown();
    };
    const dead = await deliver([handles("h", { handle })], { retry: { attempts: 1 } });
    expect(dead).toMatchObject({ reason: "failed", errors: [{ message: expect.stringMatching(text) }] });
  });
});

describe("time-outs", () => {
  beforeEach(() => void vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "performance"] }));
  afterEach(() => void vi.useRealTimers());

  const never = () => new Promise(() => {});
  const after = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
  const timedOut = (step) => ({ outcome: "retry", errors: [{ step, name: "TimeoutError" }] });
  /** The delivery, and how long it took on the fake clock. */
  async function timed(delivery) {
    const start = performance.now();
    const ended = delivery.then((result) => ({ ...result, took: performance.now() - start }));
    await vi.advanceTimersByTimeAsync(200_000);
    return ended;
  }

  test("the signal is aborted after 60 s by default, and a quiet return is still a failure", async () => {
    const handle = (m, { signal }) => new Promise((resolve) => signal.addEventListener("abort", resolve));
    expect(await timed(deliver([handles("h", { handle })]))).toMatchObject({
      ...timedOut("h"),
      took: 60_000,
    });
  });

  test("the attempt lasts until code that ignores the signal returns", async () => {
    const step = handles("h", { handle: () => after(150), timeout: 100 });
    expect(await timed(deliver([step]))).toMatchObject({ ...timedOut("h"), took: 150 });
  });

  test("or until as long again has passed; the next step has a time and a signal of its own", async () => {
    const next = listens("l", { handle: (m, ctx) => after(90).then(() => ctx.signal.throwIfAborted()) });
    const result = await timed(deliver([handles("h", { handle: never }), next], { timeout: 100 }));
    expect(result).toMatchObject({ ...timedOut("h"), completed: ["l"], took: 290 });
  });

  test("what a step sent before or after its time-out is not published", async () => {
    const handle = async (m, ctx) => {
      await ctx.send(Job, { n: 2 });
      await after(150);
      await ctx.send(Job, { n: 3 });
    };
    expect((await timed(deliver([handles("h", { handle, timeout: 100 })]))).sent).toEqual([]);
  });

  const Old = message("Old", z.object({ n: z.number() }));
  const Slow = message("Slow", z.object({}).refine(never));
  test.each([
    ["canHandle", "Job", "slow", () => listens("slow", { canHandle: never })],
    ["middleware", "Job", "h", () => middleware(never)],
    ["a validator", "Job", null, () => validator(Job, spec("slow", never))],
    ["a conversion", "Old", null, () => convert(Old, Job, never)],
    ["a schema", "Slow", null, () => Slow],
    [
      "the schema of a sent type",
      "Job",
      "s",
      () => listens("s", { handle: (m, c) => void c.send(Slow, {}) }),
    ],
  ])("cover %s", async (_, type, step, definition) => {
    const harness = createHarness({ handlers: [handles("h"), definition()], timeout: 100 });
    expect(await timed(harness.deliverRaw({ type, body: '{"n":1}' }))).toMatchObject(timedOut(step));
  });

  test("no step starts when a validator answers after its time-out", async () => {
    const handle = vi.fn();
    const late = validator(
      Job,
      spec("late", () => after(500).then(() => true)),
    );
    await timed(deliver([late, handles("h", { handle })], { timeout: 100 }));
    expect(handle).not.toHaveBeenCalled();
  });
});
