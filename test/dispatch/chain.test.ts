import { anyMessage, message, PermanentError, spec, where } from "postroom";
import { createHarness } from "postroom/testing";
import { describe, expect, test, vi } from "vitest";
import { z } from "zod";
import { allAttempts, deliver, failing, handles, Job, listens } from "./setup.js";

const shape = z.object({ n: z.number() });

describe("chain order", () => {
  const asked = [];
  const declines = (name, options = {}, type = Job) =>
    handles(name, { canHandle: () => asked.push(name) < 0, ...options }, type);

  test("is priority, then the order of the calls, and a handler with no canHandle is last", async () => {
    asked.length = 0;
    const handlers = [
      handles("fallback", { priority: 99 }),
      declines("first"),
      declines("low", { priority: -1 }),
      declines("second"),
      declines("high", { priority: 1 }),
    ];
    expect((await deliver(handlers.toReversed())).ran).toEqual(["fallback"]);
    expect(asked).toEqual(["high", "first", "second", "low"]);
  });

  test("is the type's own, then its parents' nearest first, then anyMessage's, each once", async () => {
    asked.length = 0;
    const Root = message("Root", shape);
    const Left = message("Left", shape, { extends: [Root] });
    const Right = message("Right", shape, { extends: [Root] });
    const Child = message("Child", shape, { extends: [Left, Right] });
    const handlers = [
      declines("any", { priority: 9 }, anyMessage),
      declines("root", { priority: 8 }, Root),
      declines("right", {}, Right),
      declines("left", {}, Left),
      declines("both", {}, [Child, Root]),
    ];
    await createHarness({ handlers }).deliver(Child, { n: 1 });
    expect(asked).toEqual(["both", "left", "right", "root", "any"]);
  });

  test("a parent's message does not reach its child's steps", async () => {
    const Child = message("Child", shape, { extends: [Job] });
    const handlers = [handles("child", {}, Child), listens("hears child", {}, Child), handles("parent")];
    expect((await deliver(handlers)).ran).toEqual(["parent"]);
    expect((await createHarness({ handlers }).deliver(Child, { n: 1 })).ran).toEqual([
      "child",
      "hears child",
    ]);
  });

  test.each([
    ["a function", (n) => (m) => m.n === n],
    ["an async function", (n) => async (m) => m.n === n],
    ["a spec", (n) => spec("n", (m) => m.n === n)],
    ["an async spec", (n) => spec("n", async (m) => m.n === n)],
    ["a filter", (n) => where({ n })],
  ])("the first whose canHandle is true takes the message: %s", async (_, is) => {
    const later = vi.fn();
    const handlers = [is(0), is(1), later].map((canHandle, at) => handles(`h${at}`, { canHandle }));
    expect(await deliver(handlers)).toMatchObject({ outcome: "done", ran: ["h1"] });
    expect(later).not.toHaveBeenCalled();
  });
});

describe("the chain over several attempts", () => {
  const changeOfMind = (handle) => {
    let calls = 0;
    return [
      handles("new", { canHandle: () => calls++ > 0 }),
      handles("old", { canHandle: () => calls === 1, handle }),
    ];
  };

  test("a retry stays with the handler that took the message", async () => {
    const attempts = await allAttempts(deliver(changeOfMind(failing(2))));
    expect(attempts.map((each) => each.ran)).toEqual([["old"], ["old"], ["old"]]);
  });

  test("a replay asks the chain again", async () => {
    const dead = await deliver(changeOfMind(failing(1, new PermanentError("no"))));
    expect(await dead.replay()).toMatchObject({ outcome: "done", ran: ["new"] });
  });

  test("once a handler has completed, retries and replays skip the chain", async () => {
    const handlers = [
      ...changeOfMind(() => {}),
      listens("l", { handle: failing(2), retry: { attempts: 2 } }),
    ];
    const attempts = await allAttempts(deliver(handlers));
    expect(attempts.map((each) => each.ran)).toEqual([["old", "l"], ["l"]]);
    expect(await attempts[1].replay()).toMatchObject({ outcome: "done", ran: ["l"] });
  });

  test.each([
    ["throws", (check) => check],
    ["rejects", (check) => async () => check()],
  ])("a canHandle that %s stops the chain for that attempt only", async (_, wrap) => {
    const canHandle = wrap(failing(1, new Error("down"), false));
    const first = await deliver([handles("picky", { canHandle }), handles("rest"), listens("l")]);
    expect(first).toMatchObject({ outcome: "retry", ran: ["l"], errors: [{ step: "picky" }] });
    expect(await first.retry()).toMatchObject({ outcome: "done", ran: ["rest"] });
  });

  test("a canHandle that always throws runs out of attempts, and never counts as a no", async () => {
    const handlers = [handles("picky", { canHandle: failing(), retry: { attempts: 2 } }), handles("rest")];
    const attempts = await allAttempts(deliver(handlers));
    expect(attempts).toMatchObject([{ ran: [] }, { ran: [], reason: "failed", errors: [{ step: "picky" }] }]);
  });
});

describe("steps are independent", () => {
  test("the handler runs, then listeners one at a time in definition order, whatever their type", async () => {
    const events = [];
    const step = (name) => ({
      async handle() {
        events.push(`${name} in`);
        await new Promise(setImmediate);
        events.push(`${name} out`);
      },
    });
    await deliver([
      listens("a", step("a"), anyMessage),
      listens("no", { ...step("no"), canHandle: () => false }),
      handles("h", step("h")),
      listens("b", step("b"), [Job, anyMessage]),
    ]);
    expect(events).toEqual(["h in", "h out", "a in", "a out", "b in", "b out"]);
  });

  test("one that fails does not stop the rest, and only it runs again", async () => {
    const handlers = [
      handles("h", { handle: failing(1) }),
      listens("a"),
      listens("b", { handle: failing(2) }),
    ];
    const attempts = await allAttempts(deliver(handlers));
    expect(attempts.map((each) => each.ran)).toEqual([["h", "a", "b"], ["h", "b"], ["b"]]);
    expect(attempts[2]).toMatchObject({ outcome: "done", completed: ["a", "h", "b"] });
  });

  test("listeners run, and are retried, even if no handler took the message", async () => {
    const handlers = [handles("h", { canHandle: () => false }), listens("l", { handle: failing(1) })];
    const attempts = await allAttempts(deliver(handlers));
    expect(attempts).toMatchObject([{ outcome: "retry" }, { reason: "unhandled", completed: ["l"] }]);
    expect((await attempts[1].replay()).ran).toEqual([]);
  });
});
