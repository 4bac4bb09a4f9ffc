import {
  action,
  anyMessage,
  computed,
  message,
  middleware,
  rules,
  service,
  spec,
  token,
  validator,
} from "postroom";
import { createHarness } from "postroom/testing";
import { describe, expect, test, vi } from "vitest";
import { z } from "zod";
import { allAttempts, deliver, failing, handles, Job, listens } from "./setup.js";

test("ctx describes the delivery, and can be destructured", async () => {
  let seen;
  const handle = (m, { id, type, queue, key, headers, attempt, step, signal }) => {
    seen = { id, type, queue, key, headers, attempt, step, aborted: signal.aborted };
  };
  const sent = { id: "m-1", key: "k", queue: "q", headers: { a: "b" } };
  await deliver([Job, handles("h", { handle }, anyMessage)], {}, sent);
  expect(seen).toEqual({ ...sent, type: "Job", attempt: 1, step: "h", aborted: false });
});

test("ctx.id is the envelope's id when the record has none", async () => {
  const handle = vi.fn((m, ctx) => ctx.id);
  const event = { specversion: "1.0", id: "e-1", source: "/", type: "Job", data: { n: 1 } };
  await createHarness({ handlers: [handles("h", { handle })] }).deliverRaw(JSON.stringify(event));
  expect(handle).toHaveReturnedWith("e-1");
});

describe("middleware", () => {
  test("wraps every step that runs, the first defined outermost", async () => {
    const events = [];
    const layer = (name) =>
      middleware(async (ctx, next) => {
        events.push(`${name}>${ctx.step}`);
        await next();
        events.push(`${name}<`);
      });
    await deliver([
      [layer("a"), layer("b")].reverse(),
      handles("h"),
      listens("no", { canHandle: () => false }),
      action(Job, { name: "act", handle() {} }),
      rules({ group: "g", type: "Job", rules: [{ id: 1, when: {}, then: "act" }] }),
    ]);
    expect(events.join(" ")).toBe("a>h b>h b< a< a>g/1 b>g/1 b< a<");
  });

  test("can skip a step, which then counts as completed", async () => {
    const handle = vi.fn();
    expect((await deliver([middleware(() => {}), handles("h", { handle })])).completed).toEqual(["h"]);
    expect(handle).not.toHaveBeenCalled();
  });

  test("a throw after next fails the step and drops its sends, as when a commit fails", async () => {
    const commit = middleware((ctx, next) => next().then(failing()));
    const result = await deliver([commit, handles("h", { handle: (m, ctx) => ctx.send(Job, m) })]);
    expect(result).toMatchObject({ outcome: "retry", sent: [], completed: [] });
  });

  test("can call next again, and only the call that succeeded sends", async () => {
    const fail = failing(1);
    const again = middleware((ctx, next) => next().catch(next));
    const handle = (m, ctx) => ctx.send(Job, m).then(fail);
    expect(await deliver([again, handles("h", { handle })])).toMatchObject({ outcome: "done", sent: [{}] });
  });

  test.each([
    ["at once", failing()],
    ["later", () => new Promise(setImmediate).then(failing())],
  ])("a forgotten await on next cannot hide a step that fails %s", async (_, handle) => {
    const careless = middleware(async (ctx, next) => {
      void next();
      await Promise.resolve().then().then().then().then();
    });
    expect((await deliver([careless, handles("h", { handle })])).outcome).toBe("retry");
  });

  test("the attempt lasts as long as its step, even if the middleware throws first", async () => {
    let ended = false;
    const hasty = middleware((ctx, next) => Promise.race([next(), Promise.reject(new Error("hasty"))]));
    const handle = () => new Promise(setImmediate).then(() => (ended = true));
    expect((await deliver([hasty, handles("h", { handle })])).errors).toMatchObject([{ message: "hasty" }]);
    expect(ended).toBe(true);
  });
});

describe("tokens", () => {
  const reads = (name, what, seen) =>
    listens(name, { handle: async (m, ctx) => seen.push(await ctx.get(what)) });

  test("a service is made on first use, once for each worker, even by deliveries side by side", async () => {
    const [create, unused, seen] = [vi.fn(async () => ({})), vi.fn(), []];
    const handlers = [reads("l", service("db", create), seen), service("unused", unused)];
    const harness = createHarness({ handlers });
    await Promise.all([harness.deliver(Job, { n: 1 }), harness.deliver(Job, { n: 2 })]);
    await deliver(handlers);
    expect(new Set(seen).size).toBe(2);
    expect(create).toHaveBeenCalledTimes(2);
    expect(unused).not.toHaveBeenCalled();
  });

  test.each([
    ["sync", (create) => create],
    ["async", (create) => async () => create()],
  ])("the failure of a %s service is not cached", async (_, wrap) => {
    const seen = [];
    const Db = service("db", wrap(failing(1, new Error("down"), "db")));
    expect(await allAttempts(deliver([reads("l", Db, seen)]))).toHaveLength(2);
    expect(seen).toEqual(["db"]);
  });

  test("services are closed last made first, and one that fails does not stop the rest", async () => {
    const closed = [];
    const closing = (name, then) =>
      service(name, async () => name, { close: (value) => then(closed.push(value)) });
    const harness = createHarness({
      handlers: [reads("a", closing("a", Number), []), reads("b", closing("b", failing()), [])],
    });
    await harness.deliver(Job, { n: 1 });
    await expect(harness.close()).rejects.toThrow('"b"');
    expect(closed).toEqual(["b", "a"]);
  });

  test("a computed value is shared by validators and steps, and made again for the next delivery", async () => {
    const seen = [];
    const Value = computed(Job, (m, ctx) => ({ attempt: ctx.attempt }));
    const handlers = [
      validator(
        Job,
        spec("reads", (m, ctx) => seen.push(ctx.get(Value)) > 0),
      ),
      reads("l", Value, seen),
      handles("flaky", { handle: failing(1) }),
    ];
    await allAttempts(deliver(handlers));
    expect(seen).toEqual([{ attempt: 1 }, { attempt: 1 }, { attempt: 2 }]);
    expect(seen[0]).toBe(seen[1]);
  });

  test("a computed value that nobody awaits cannot end the process by failing", async () => {
    const Value = computed(Job, async () => failing()());
    expect((await deliver([handles("h", { handle: (m, ctx) => void ctx.get(Value) })])).outcome).toBe("done");
    await new Promise(setImmediate);
  });

  test("a computed token of another type says so", async () => {
    const { errors } = await deliver([reads("l", computed(message("Other", z.null()), String), [])]);
    expect(errors[0].message).toMatch(/made from Other, but this message is Job/);
  });

  test("middleware fills a token for one delivery, and an empty one says what to do", async () => {
    const [Tenant, seen] = [token("tenant"), []];
    const fill = middleware((ctx, next) => {
      if (ctx.headers.tenant) ctx.set(Tenant, ctx.headers.tenant);
      return next();
    });
    const harness = createHarness({ handlers: [fill, reads("l", Tenant, seen)] });
    await harness.deliver(Job, { n: 1 }, { headers: { tenant: "acme" } });
    expect((await harness.deliver(Job, { n: 1 })).errors[0].message).toMatch(/"tenant".*ctx\.set/);
    expect(seen).toEqual(["acme"]);
  });
});
