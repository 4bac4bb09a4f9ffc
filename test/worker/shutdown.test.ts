import { once } from "node:events";
import { createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { DatabaseSync } from "@photostructure/sqlite";
import { listener, service } from "postroom";
import { describe, expect, it } from "vitest";
import { jsonLines } from "../support/cli.js";
import { gate, until } from "../support/wait.js";
import { handlersFile, Job, jobs, onJob, probe, PROBES, rig } from "./rig.js";

const never = () => new Promise(() => {});

describe("stop", () => {
  it("keeps what had completed, and charges nothing for the step that it cut short", async () => {
    const { open } = rig();
    const ran = [];
    const steps = (slow) => [
      onJob(() => ran.push("run")),
      listener(Job, { name: "slow", handle: (_, ctx) => (ran.push(`slow ${ctx.attempt}`), slow(ctx)) }),
      listener(Job, { name: "last", handle: () => ran.push("last") }),
    ];
    const room = open(steps(({ signal }) => sleep(60_000, undefined, { signal })));
    await room.send(Job, { n: 0 });
    const worker = await room.work({ grace: 0 });
    await until("the slow step runs", () => ran.length === 2);
    await worker.stop();
    expect(await worker.done).toEqual({ handled: 0, ignored: 0, retried: 0, dead: 0 });

    expect(await open(steps(() => {})).drain()).toMatchObject({ handled: 1, retried: 0 });
    expect(ran).toEqual(["run", "slow 1", "slow 1", "last"]);
  });

  it("does not trust a step that returns because it was aborted, nor publish what it sent", async () => {
    const { open } = rig();
    const started = gate();
    const room = open([
      onJob(async (_, ctx) => {
        await ctx.send(Job, { n: 1 });
        started.open();
        await once(ctx.signal, "abort");
      }),
    ]);
    await room.send(Job, { n: 0 });
    const worker = await room.work({ grace: 0 });
    await started.opened;
    await worker.stop();
    const seen = [];
    await open([onJob(({ n }) => seen.push(n))]).drain();
    expect(seen).toEqual([0]);
  });

  it("hands back messages whose code ignores the abort, and they do not count as suspects", async () => {
    const { open } = rig();
    let started = 0;
    const room = open([onJob(() => (started++, never()))]);
    await room.sendMany(Job, jobs(3));
    const worker = await room.work({ grace: 10 });
    await until("all run", () => started === 3);
    await worker.stop();

    // Suspects would run one at a time, and this would never end.
    const together = gate();
    const next = open([onJob(() => (++started === 6 && together.open(), together.opened))]);
    expect(await next.drain()).toMatchObject({ handled: 3 });
  });

  it("closes services after the last step, last made first, though one fails", async () => {
    const { open, logged } = rig();
    const events = [];
    const make = (name, close = () => {}) =>
      service(name, () => name, { close: () => (events.push(name), close()) });
    const first = make("first");
    const unused = make("unused");
    const second = make("second", () => Promise.reject(new Error("redis://user:hunter2@cache is gone")));
    const hold = gate();
    const handle = async (_, ctx) => {
      events.push(`got ${ctx.get(first)} and ${ctx.get(second)}`);
      await hold.opened;
      events.push("ended");
    };
    const room = open([unused, onJob(handle)]);
    await room.send(Job, { n: 0 });
    const worker = await room.work(PROBES);
    await until("it runs", () => events.length > 0);

    const stopped = worker.stop();
    expect(await probe(worker, "/readyz")).toMatchObject({
      status: 503,
      text: expect.stringContaining("stopping"),
    });
    expect(await probe(worker, "/healthz")).toMatchObject({ status: 200 });
    hold.open();
    await stopped;
    expect(events).toEqual(["got first and second", "ended", "second", "first"]);
    expect(logged(/failed to close/)).toMatchObject([
      { service: "second", error: expect.not.stringContaining("hunter2") },
    ]);
    await expect(probe(worker, "/healthz")).rejects.toThrow();
  });

  it.concurrent("gives up on a service that never closes, and says so", async ({ onTestFinished }) => {
    const { open, logged } = rig({}, onTestFinished);
    const stuck = service("stuck", () => 1, { close: never });
    const room = open([onJob((_, ctx) => ctx.get(stuck))]);
    await room.send(Job, { n: 0 });
    expect(await room.drain()).toMatchObject({ handled: 1 });
    expect(logged(/did not close/)).toHaveLength(1);
  });

  it.concurrent(
    "lets onDead use the grace, since a drain's last letters would else go untold",
    async ({ onTestFinished }) => {
      const told = [];
      const onDead = async ({ reason }) => told.push(await sleep(5500, reason));
      const room = rig({}, onTestFinished).open([onJob(() => {})], { onDead });
      await room.sendRaw([{ body: "{" }]);
      await room.drain();
      expect(told).toEqual(["malformed"]);
    },
  );

  it.concurrent(
    "does not wait past the grace for a broker that is known to be away",
    async ({ onTestFinished }) => {
      const { open, path, logged } = rig({}, onTestFinished);
      const started = gate();
      const room = open([onJob(() => (started.open(), never()))], { lease: 2000 });
      await room.send(Job, { n: 0 });
      const worker = await room.work({ grace: 0 });
      await started.opened;
      const tool = new DatabaseSync(path);
      onTestFinished(() => tool.close());
      tool.exec("BEGIN IMMEDIATE");
      await until("the worker has noticed", () => logged(/Trouble with connection/).length > 0);
      // A broker that may yet answer gets 3 s.
      expect(await Promise.race([worker.stop(), sleep(3000, "waiting")])).toBeUndefined();
    },
  );

  it("is not needed after a start that failed for a port in use", async ({ onTestFinished }) => {
    const taken = createServer().listen(0, "127.0.0.1");
    onTestFinished(() => void taken.close());
    await once(taken, "listening");
    const room = rig().open([onJob(() => {})]);
    await room.send(Job, { n: 0 });
    await expect(room.work({ ...PROBES, port: taken.address().port })).rejects.toThrow("in use");
    expect(await room.status()).toMatchObject({ waiting: 1, active: 0 });
  });
});

describe.concurrent("the worker command", () => {
  const HOLDING = handlersFile(`
    const Pool = service("pool", () => ({}), { close: () => note("closed") });
    export const run = handler(Job, { name: "run", async handle(m, ctx) {
      ctx.get(Pool);
      setInterval(() => {}, 1000);
      note("started");
      await sleep(m.ms);
    } });`);

  async function running(ms, cleanUp) {
    const { open, start, notes } = rig(HOLDING, cleanUp);
    const room = open();
    await room.send(Job, { n: 0, ms });
    const worker = start("--grace", "10m");
    await until("it runs", () => notes().length > 0);
    return { room, worker, notes, open };
  }

  it.for(["SIGTERM", "SIGINT"])(
    "closes services on %s, and ends though a timer is left",
    async (signal, { onTestFinished }) => {
      const { room, worker, notes } = await running(500, onTestFinished);
      worker.child.kill(signal);
      expect(await worker.ended).toMatchObject({ status: 0 });
      expect(notes()).toEqual(["started", "closed"]);
      expect(await room.status()).toMatchObject({ waiting: 0 });
    },
  );

  it("ends at once on a second signal, and the message is not lost", async ({ onTestFinished }) => {
    const { worker, open } = await running(600_000, onTestFinished);
    worker.child.kill("SIGTERM");
    await until("it is stopping", () => worker.stderr.includes("Stopping"));
    worker.child.kill("SIGTERM");
    const { status, stderr } = await worker.ended;
    expect(status).toBe(1);
    expect(jsonLines(stderr).slice(-2)).toMatchObject([
      { msg: expect.stringContaining("a second signal") },
      { running: 1, messages: [{ type: "JOB", attempt: 1 }] },
    ]);
    const attempts = [];
    await open([onJob((_, ctx) => attempts.push(ctx.attempt))]).drain();
    expect(attempts).toEqual([1]);
  });

  it("takes a Ctrl-C that npm passes on for the same one", async ({ onTestFinished }) => {
    const echo = `export const run = handler(Job, { name: "run", async handle() {
      process.emit("SIGINT", "SIGINT");
      process.emit("SIGINT", "SIGINT");
      await sleep(50);
    } });`;
    const { open, start } = rig(handlersFile(echo), onTestFinished);
    const room = open();
    await room.send(Job, { n: 0 });
    expect(await start().ended).toMatchObject({ status: 0 });
    expect(await room.status()).toMatchObject({ waiting: 0 });
  });

  it("ends on SIGTERM while its handlers are still loading", async ({ onTestFinished }) => {
    const { start, notes } = rig(handlersFile(`note("loading"); await sleep(600_000);`), onTestFinished);
    const worker = start();
    await until("it loads", () => notes().length > 0);
    worker.child.kill("SIGTERM");
    expect(await worker.ended).toMatchObject({ status: 0 });
  });
});
