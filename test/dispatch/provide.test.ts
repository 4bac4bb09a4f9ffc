import { join } from "node:path";
import { pino } from "pino";
import {
  computed,
  createPostroom,
  database,
  handler,
  message,
  middleware,
  provide,
  service,
  token,
} from "postroom";
import { createHarness } from "postroom/testing";
import { expect, onTestFinished, test, vi } from "vitest";
import { z } from "zod";
import { project, runCli } from "../support/cli.js";

const T = message("T", z.object({}));

/** What `ctx.get(wanted)` gives a step. */
async function valueOf(wanted, definitions, options = {}, prepare = (harness) => harness) {
  let seen;
  const step = handler(T, { name: "h", handle: (_, ctx) => void (seen = [ctx.get(wanted)]), ...options });
  const harness = prepare(createHarness({ handlers: [step, definitions] }));
  expect((await harness.deliver(T, {})).errors).toEqual([]);
  await harness.close();
  return seen;
}

test.each([undefined, null, 0, { a: 1 }])("a token and a service get the value %j", async (value) => {
  const [create, close] = [vi.fn(), vi.fn()];
  for (const wanted of [token("a"), service("a", create, { close })]) {
    expect(await valueOf(wanted, provide(wanted, value))).toEqual([value]);
  }
  expect([create.mock.calls, close.mock.calls]).toEqual([[], []]);
});

test("a service whose create is async still gives a promise", async () => {
  const Slow = service("slow", async () => "made");
  await expect((await valueOf(Slow, provide(Slow, "given")))[0]).resolves.toBe("given");
});

test("in the harness, the value of a database is the step's transaction", async () => {
  const Db = database("db", () => expect.unreachable());
  expect(await valueOf(Db, provide(Db, "fake"), { transaction: Db })).toEqual(["fake"]);
});

test("the harness matches a database by name, so that a test does not reach the real one", async () => {
  const Db = database("db", () => "real");
  const namesake = database("db", () => "other");
  const options = { transaction: Db };
  expect(await valueOf(Db, provide(namesake, "fake"), options)).toEqual(["fake"]);
  expect(await valueOf(Db, [provide(namesake, "fake"), provide(Db, "own")], options)).toEqual(["own"]);
});

test("replace says how to give a database its value", () => {
  const Db = database("db", () => "real");
  expect(() => createHarness({ handlers: [] }).replace(Db, "fake")).toThrow(/add provide\(token, value\)/);
});

test("a service and a database of one name do not stand in for each other", async () => {
  const Db = database("shop", () => "database");
  const Pool = service("shop", () => "service");
  const replace = (harness) => harness.replace(Pool, "replaced");
  expect(await valueOf(Db, provide(Pool, "given"), { transaction: Db }, replace)).toEqual(["database"]);
});

test("ctx.set and the harness's replace win over provide", async () => {
  const Clock = service("clock", () => "made");
  const set = middleware((ctx, next) => (ctx.set(Clock, "set"), next()));
  expect(await valueOf(Clock, [provide(Clock, "given"), set])).toEqual(["set"]);
  const replace = (harness) => harness.replace(Clock, "replaced");
  expect(await valueOf(Clock, provide(Clock, "given"), {}, replace)).toEqual(["replaced"]);
});

test("a second evaluation of the token's line counts as that token, and a namesake does not", async () => {
  const [first, second] = [1, 2].map(() => service("mailer", () => "made"));
  const namesake = service("mailer", () => "made");
  expect(await valueOf(first, provide(second, "given"))).toEqual(["given"]);
  expect(await valueOf(first, provide(namesake, "given"))).toEqual(["made"]);
});

test("what cannot be provided, and two values for one token, are start-up errors", async () => {
  const A = token("a");
  for (const wrong of [undefined, "a", T, computed(T, () => 1)]) {
    await expect(valueOf(A, [provide(wrong, 1), provide(wrong, 2)])).rejects.toThrow(
      /first argument must be/,
    );
  }
  await expect(valueOf(A, [provide(A, 1), provide(A, 2)])).rejects.toThrow(/"a" is provided twice/);
  expect(await valueOf(A, [provide(A, 1), provide(A, 1)])).toEqual([1]);
});

test("a worker and a dry run use the value, and neither closes it", async () => {
  const close = vi.fn();
  const Gate = service("gate", () => expect.unreachable(), { close });
  const gate = { isOpen: false };
  const step = handler(T, { name: "h", canHandle: (_, ctx) => ctx.get(Gate).isOpen, handle() {} });
  const url = `sqlite:${join(project(), "queue.db")}`;
  const room = createPostroom({
    url,
    handlers: [step, provide(Gate, gate)],
    logger: pino({ enabled: false }),
  });
  onTestFinished(() => room.close());
  await room.send(T, {});
  expect(await room.drain()).toMatchObject({ retried: 0, dead: 1 });
  gate.isOpen = true;
  expect(await room.deadLetters().replay({ all: true }, { dryRun: true })).toMatchObject({ wouldPass: 1 });
  expect(close).not.toHaveBeenCalled();
});

test("explain uses a value that the handlers folder provides", async () => {
  const cwd = project({
    "handlers/a.js": `import { handler, message, provide, token } from "postroom"; import { z } from "zod";
      const Open = token("open");
      export const T = message("T", z.object({}));
      export const all = [provide(Open, true), handler(T, { name: "h", canHandle: (_, ctx) => ctx.get(Open), handle() {} })];`,
  });
  expect((await runCli(["explain", "--type", "T", "--file", "-"], { cwd, input: "{}" })).stdout).toMatch(
    /runs\s+handler\s+h/,
  );
});
