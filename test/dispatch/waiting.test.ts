import { action, database, DeferError, handler, rules, spec, throttle, validator } from "postroom";
import { createHarness } from "postroom/testing";
import { describe, expect, test, vi } from "vitest";
import { allAttempts, deliver, failing, handles, Job, listens } from "./setup.js";

describe("DeferError", () => {
  test("spends no attempt, and the message stays with its handler", async () => {
    const [canHandle, attempts] = [vi.fn(() => true), []];
    const defer = failing(5, new DeferError(2500));
    const handle = (m, ctx) => defer(attempts.push(ctx.attempt));
    const all = await allAttempts(deliver([handles("h", { canHandle, handle, retry: { attempts: 1 } })]));
    expect(all.map(({ delay }) => delay)).toEqual([...Array(5).fill(2500), null]);
    expect(all.flatMap(({ errors }) => errors)).toEqual([]);
    expect(attempts).toEqual(Array(6).fill(1));
    expect(canHandle).toHaveBeenCalledOnce();
  });

  test.each([
    [1e9, 3_600_000],
    [-5, 0],
    [NaN, 1000],
    ["5", 5],
    [null, 1000],
    ["", 1000],
    [new Date(0), 1000],
  ])("with %s ms waits %s ms", async (ms, delay) => {
    const handle = failing(1, new DeferError(ms));
    expect((await deliver([handles("h", { handle })], { retry: { maxDelay: 1000 } })).delay).toBe(delay);
  });

  test("counts as a failure once the step has been deferring for maxDeferral", async () => {
    const handle = failing(Infinity, new DeferError(3_600_000));
    const all = await allAttempts(deliver([handles("h", { handle })], { retry: { attempts: 2 } }));
    expect(all).toHaveLength(26);
    expect(all.at(-1)).toMatchObject({ reason: "failed", errors: [{ name: "DeferError" }] });
  });

  test("works in canHandle and in a validator too", async () => {
    const defer = () => failing(1, new DeferError(7), true);
    const handlers = [validator(Job, spec("later", defer())), handles("h", { canHandle: defer() })];
    const all = await allAttempts(deliver(handlers, { retry: { attempts: 1 } }));
    expect(all.map(({ outcome }) => outcome)).toEqual(["retry", "retry", "done"]);
  });

  test("the longest of the steps' waits applies, and the other steps go on", async () => {
    const deferring = (name, ms) => listens(name, { handle: failing(1, new DeferError(ms)) });
    const first = await deliver([deferring("a", 10), deferring("b", 30), listens("c")]);
    expect(first).toMatchObject({ delay: 30, completed: ["c"] });
  });
});

describe("retry.delay", () => {
  const delayOf = async (worker, step) =>
    (await deliver([handles("h", { handle: failing(), retry: step })], { retry: worker })).delay;

  test("is not cut by the default maxDelay", async () => {
    expect(await delayOf({}, { delay: 300_000 })).toBeGreaterThanOrEqual(300_000);
    expect(await delayOf({ delay: 300_000 }, { attempts: 2 })).toBeGreaterThanOrEqual(300_000);
  });

  test("draws a warning if a maxDelay that was given cuts it", async () => {
    const logger = { warn: vi.fn() };
    const handlers = [handles("h", { handle: failing(), retry: { delay: 5000 } })];
    expect((await deliver(handlers, { retry: { maxDelay: 100 }, logger })).delay).toBe(100);
    expect(logger.warn).toHaveBeenCalledWith(expect.stringMatching(/"h".*5000 ms.*cuts it to 100 ms/));
  });
});

describe("a rule that has failed", () => {
  const notify = action(Job, { name: "notify", handle: failing() });
  const group = (load, match = "all") =>
    rules(() => ({ group: "g", type: "Job", match, rules: [{ id: 1, when: load(), then: "notify" }] }));

  test("is matched against the payload as it came, whatever a step makes of it", async () => {
    const changes = handles("h", { handle: (m) => void (m.n = 2) });
    const last = async (n) => (await allAttempts(deliver([changes, notify, group(() => ({ n }))]))).at(-1);
    expect(await last(1)).toMatchObject({ outcome: "dead", errors: [{ step: "g/1" }] });
    expect(await last(2)).toMatchObject({ outcome: "done", ran: ["h"] });
  });
});

test("in the harness a throttle makes nothing wait, and its key is still checked", async () => {
  const Slow = throttle("slow", { max: 1, per: 60_000 });
  const harness = createHarness({
    handlers: [handles("h", { throttle: Slow, throttleKey: ({ n }) => n || {} })],
  });
  for (const n of [1, 1, 1]) expect((await harness.deliver(Job, { n })).outcome).toBe("done");
  expect((await harness.deliver(Job, { n: 0 })).errors[0].message).toMatch(
    /throttleKey of "h" must return text/,
  );
});

test.each([
  [{ throttle: throttle("t", {}) }, /needs max with per, or localConcurrency/],
  [{ throttle: throttle("t", { max: 1 }) }, /needs max with per/],
  [{ throttle: throttle("t", { per: 1, localConcurrency: 1 }) }, /needs max with per/],
  [{ throttle: throttle("t", { max: 0.5, per: 1 }) }, /options.max is 0.5/],
  [{ throttle: throttle("t") }, /options is missing/],
  [{ throttle: "t" }, /must be what throttle\(\) returns/],
  [{ throttleKey: String }, /throttleKey but no throttle/],
  [{ transaction: database }, /must be what database\(\) returns/],
  [{ batch: { size: 2, wait: 1, handle() {} } }, /both handle and batch/],
  [{ handle: undefined }, /handle is missing/],
  [{ handle: undefined, batch: { size: 0, handle() {} } }, /batch.size is 0[^]*batch.wait is missing/],
])("wrong options stop the start: %#", async (options, error) => {
  await expect(deliver([handler(Job, { name: "h", handle() {}, ...options })])).rejects.toThrow(error);
});

test("two throttles with one name must have the same limits", async () => {
  const step = (name, max) => listens(name, { throttle: throttle("t", { max, per: 1 }) });
  expect((await deliver([step("a", 1), step("b", 1)])).outcome).toBe("done");
  await expect(deliver([step("a", 1), step("b", 2)])).rejects.toThrow(/Two throttles are named "t"/);
});
