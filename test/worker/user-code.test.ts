// Code that hangs, blocks, returns late or leaks context must cost its own attempt and no more.
import { AsyncLocalStorage } from "node:async_hooks";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { listener, message, middleware, PermanentError, service, spec, validator } from "postroom";
import { describe, expect, it } from "vitest";
import { z } from "zod";
import { collect, until } from "../support/wait.js";
import { handlersFile, Job, jobs, onJob, rig, settled } from "./rig.js";

const never = () => new Promise(() => {});
const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

describe("async context", () => {
  it("of a sender, or of the code that started the worker, reaches no step, service or hook", async () => {
    const store = new AsyncLocalStorage();
    const seen = [];
    const look = (where) => seen.push([where, store.getStore()]) > 0;
    const Db = service("db", () => look("create"), { close: () => look("close") });
    const handlers = [
      validator(
        Job,
        spec("looks", () => look("validator")),
      ),
      middleware((ctx, next) => (look("middleware"), store.run("middleware", next))),
      onJob((m, ctx) => ctx.get(Db) && Promise.reject(new PermanentError("no")), {
        canHandle: () => look("canHandle"),
      }),
      listener(Job, { name: "outer", canHandle: () => (store.enterWith("entered"), false), handle() {} }),
      listener(Job, { name: "batch", batch: { size: 2, wait: 5, handle: () => look("batch") } }),
    ];
    const room = rig().open(handlers, { onDead: () => look("onDead") });
    await store.run("starter", () => room.work());
    for (const job of jobs(3)) await store.run("sender", () => room.send(Job, job).then(() => settled(room)));
    await store.run("closer", () => room.close());
    expect(new Set(seen.map(([where]) => where)).size).toBe(7);
    expect(seen.filter(([, found]) => found !== undefined)).toEqual([]);
  });
});

describe("synchronous steps let timers run, so that leases are renewed", () => {
  const step = () => block(30);
  it.each([
    ["one for each message", 8, [onJob(step)]],
    ["after an await", 8, [onJob(async () => step(await null))]],
    ["behind an async canHandle", 8, [onJob(step, { canHandle: () => sleep(1, true) })]],
    [
      "as listeners of one message",
      1,
      jobs(8).map(({ n }) => listener(Job, { name: `l${n}`, handle: step })),
    ],
  ])("%s", async (_, count, steps) => {
    let [sinceTick, most] = [0, 0];
    const ticker = setInterval(() => (sinceTick = 0), 1);
    const counting = middleware((ctx, next) => next().then(() => void (most = Math.max(most, ++sinceTick))));
    const room = rig().open([counting, steps], { lease: 1000 });
    await room.sendMany(Job, jobs(count));
    await room.drain();
    clearInterval(ticker);
    expect(most).toBeGreaterThan(0);
    expect(most).toBeLessThanOrEqual(2);
  });
});

describe("a service", () => {
  const using = (Db, seen = []) => onJob(async (m, ctx) => seen.push(await ctx.get(Db)));

  it("whose create hangs is made again, at the cost of one attempt", async () => {
    let creates = 0;
    const closed = [];
    const Db = service("db", () => (++creates === 1 ? never() : Promise.resolve("db")), {
      close: (db) => closed.push(db),
    });
    const room = rig().open([using(Db)], { timeout: 200 });
    await room.send(Job, { n: 0 });
    expect(await room.drain()).toMatchObject({ handled: 1, retried: 1 });
    expect(closed).toEqual(["db"]);
  });

  it("that is merely slower than the time-out is used once it is there", async () => {
    const room = rig().open([using(service("db", () => sleep(150, "db")))], {
      timeout: 20,
      retry: { attempts: 1000, delay: 5, factor: 1 },
    });
    await room.send(Job, { n: 0 });
    expect(await room.drain()).toMatchObject({ handled: 1, dead: 0 });
  });
});

describe("a send whose schema hangs", () => {
  const hanging = (options) => message("Hang", z.object({}).refine(never), options);

  it("holds back no other send for good, and does not keep the room open", async () => {
    const room = rig().open();
    const hung = room.send(hanging(), {}).catch((error) => error.message);
    await room.send(Job, { n: 0, key: "a" });
    await room.close();
    expect(await hung).toMatch(/schema or codec of Hang did not answer/);
  });

  it("keeps its place before keyed sends until the time-out, if it may have a key", async () => {
    const room = rig().open([], { timeout: 2500 });
    const ended = [];
    await Promise.all([
      room.sendMany(hanging({ key: () => "a" }), [{}]).catch(() => ended.push("hung")),
      room.send(Job, { n: 0, key: "a" }).then(() => ended.push("keyed")),
      room.send(Job, { n: 1 }).then(() => ended.push("no key")),
    ]);
    expect(ended).toEqual(["no key", "hung", "keyed"]);
  });
});

it("a ctx.send after the step has ended is refused and logged, whether or not anyone catches it", async () => {
  const { open, logged } = rig();
  let late;
  const room = open([onJob((m, ctx) => void (late = ctx))]);
  await room.send(Job, { n: 0 });
  await room.drain();
  late.send(Job, { n: 1 });
  await expect(late.send(Job, { n: 2 })).rejects.toThrow(/only while a step's handle is running/);
  expect(logged(/was not sent/)).toHaveLength(2);
  expect((await room.status()).waiting).toBe(0);
});

it("a middleware that calls next() after it has returned runs nothing, and both slips are logged", async () => {
  const { open, logged } = rig();
  const [nexts, ran] = [[], []];
  const room = open([middleware((ctx, next) => void nexts.push(next)), onJob((m) => ran.push(m))]);
  await room.sendMany(Job, jobs(2));
  await room.drain();
  nexts[0]();
  await expect(nexts[1]()).rejects.toThrow(/after it had returned, so the step "run" did not run/);
  expect(ran).toEqual([]);
  expect(logged(/without calling next/)).toHaveLength(1);
  expect(logged(/after it had returned/)).toHaveLength(2);
});

it("a step that has given up stays so through a shutdown that aborts another", async () => {
  const calls = [];
  const handlers = (slow) => [
    onJob(() => (calls.push("run"), Promise.reject(new PermanentError("No such account.")))),
    listener(Job, {
      name: "slow",
      handle: (m, ctx) => (calls.push("slow"), slow && once(ctx.signal, "abort")),
    }),
  ];
  const { open } = rig();
  const room = open(handlers(true));
  await room.send(Job, { n: 0 });
  const worker = await room.work({ grace: 0 });
  await until("the listener runs", () => calls.includes("slow"));
  await worker.stop();
  await open(handlers(false)).drain();
  expect(calls).toEqual(["run", "slow", "slow"]);
  expect(await collect(room.deadLetters().list())).toMatchObject([
    { reason: "rejected", completed: ["slow"] },
  ]);
});

it("validators are asked again only for an edit that has not passed them", async () => {
  let [asked, isUp] = [0, false];
  const room = rig().open([
    validator(
      Job,
      spec("counts", () => ++asked > 0),
    ),
    onJob(() => {}),
    listener(Job, { name: "mail", handle: () => isUp || Promise.reject(new Error("down")) }),
  ]);
  const replay = async (options) => (await room.deadLetters().replay({ all: true }, options), room.drain());
  await room.send(Job, { n: 0 });
  await room.drain();
  await replay();
  expect(asked).toBe(1);
  await replay({ patch: '{"n":1}' });
  expect(asked).toBe(3); // By the edit's own check, and by the worker.
  isUp = true;
  expect(await replay()).toMatchObject({ handled: 1 });
  expect(asked).toBe(3);
});

it("a worker whose standard output is closed goes on", async () => {
  const { open, start } = rig(
    handlersFile(
      `export const run = handler(Job, { name: "run", async handle() { console.log("x"); await sleep(20); } });`,
    ),
  );
  const room = open();
  await room.sendMany(Job, jobs(3));
  const worker = start("--drain", "--concurrency", "1");
  worker.child.stdout.destroy();
  expect((await worker.ended).status).toBe(0);
  expect(await room.status()).toMatchObject({ waiting: 0, dead: 0 });
});
