import { action, anyMessage, message, PermanentError, rules } from "postroom";
import { createHarness } from "postroom/testing";
import { expect, test, vi } from "vitest";
import { z } from "zod";
import { allAttempts, deliver, failing, handles, Job, listens } from "./setup.js";

const act = (name, handle = () => {}, options = {}) => action(anyMessage, { name, handle, ...options });
const group = (thens, options = {}) =>
  rules({
    group: "g",
    type: "Job",
    rules: thens.map((then, id) => ({ id, when: { n: 1 }, then })),
    ...options,
  });

test("rules run among the listeners in definition order, and get their params", async () => {
  const handle = vi.fn((m, ctx, params) => [m, ctx.step, params]);
  const two = [
    { id: "sms", when: {}, then: "a", with: { channel: "sms" } },
    { id: 7, when: {}, then: "a" },
  ];
  const handlers = [
    listens("before"),
    group([], { rules: two }),
    listens("after"),
    handles("h"),
    act("a", handle),
  ];
  expect((await deliver(handlers)).ran).toEqual(["h", "before", "g/sms", "g/7", "after"]);
  expect(handle.mock.results.map((each) => each.value)).toEqual([
    [{ n: 1 }, "g/sms", { channel: "sms" }],
    [{ n: 1 }, "g/7", {}],
  ]);
});

test("a message that matches no rule is done", async () => {
  const harness = createHarness({ handlers: [Job, act("a"), group(["a"])] });
  expect(await harness.deliver(Job, { n: 2 })).toMatchObject({ outcome: "done", ran: [] });
});

test("a parent's rules apply to its children", async () => {
  const Child = message("Child", z.object({ n: z.number() }), { extends: [Job] });
  const harness = createHarness({ handlers: [Child, act("a"), group(["a"])] });
  expect((await harness.deliver(Child, { n: 1 })).ran).toEqual(["g/0"]);
});

test("retries and replays run only the rules that did not complete, by the action's policy", async () => {
  const handlers = [
    Job,
    act("ok"),
    act("flaky", failing(2), { retry: { attempts: 2 } }),
    group(["ok", "flaky", "ok"]),
  ];
  const attempts = await allAttempts(deliver(handlers));
  expect(attempts).toMatchObject([{ ran: ["g/0", "g/1", "g/2"] }, { ran: ["g/1"], reason: "failed" }]);
  expect(await attempts[1].replay()).toMatchObject({ outcome: "done", ran: ["g/1"] });
});

test('under "first", a rule that fails does not pass the message on to the next', async () => {
  const handlers = [
    Job,
    act("ok"),
    act("no", failing(1, new PermanentError("no"))),
    group(["no", "ok"], { match: "first" }),
  ];
  const dead = await deliver(handlers);
  expect(dead).toMatchObject({ reason: "rejected", ran: ["g/0"] });
  expect((await dead.replay()).ran).toEqual(["g/0"]);
});

test.each([
  ["a listener", () => listens("g/audit")],
  ["another group", () => group(["ok"], { group: "g/eu" })],
])('under "first", a failed rule is retried though %s with a like name has completed', async (_, other) => {
  const handlers = [Job, other(), act("ok"), act("flaky", failing(1)), group(["flaky"], { match: "first" })];
  expect((await (await deliver(handlers)).retry()).ran).toEqual(["g/0"]);
});
