import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, it } from "vitest";
import { Scheduler } from "../../src/worker/scheduler.js";
import { gate, until } from "../support/wait.js";
import { handlersFile, Job, jobs, onJob, rig, settled } from "./rig.js";

it.each([1, 4])("a long queue does not starve a short one, at concurrency %i", async (concurrency) => {
  const seen = [];
  let [running, most] = [0, 0];
  const handle = async (_, { queue }) => {
    seen.push(queue);
    most = Math.max(most, ++running);
    await sleep(1);
    running--;
  };
  const room = rig().open([onJob(handle)], { concurrency });
  await room.sendMany(Job, jobs(150), { queue: "long" });
  await room.sendMany(Job, jobs(10), { queue: "short" });
  expect(await room.drain({ queues: ["long", "short"] })).toMatchObject({ handled: 160 });
  expect(seen.lastIndexOf("short")).toBeLessThan(75);
  expect(most).toBeLessThanOrEqual(concurrency);
});

it("idle queues leave most slots to a busy one, and are still served at once", async () => {
  const hold = gate();
  let running = 0;
  const room = rig().open([onJob((_, { queue }) => queue === "busy" && (running++, hold.opened))], {
    concurrency: 8,
  });
  await room.sendMany(Job, jobs(20), { queue: "busy" });
  await room.work({ queues: ["busy", ..."abcdefghij"], grace: 0 });
  await until("the busy queue has three quarters of the slots", () => running >= 6, 10_000);
  await room.sendMany(Job, jobs(5), { queue: "j" });
  await settled(room, "j");
  expect(running).toBe(6);
  hold.open();
});

it("a drain follows messages that steps send from queue to queue", async () => {
  const handle = ({ n }, ctx) =>
    n < 20 && ctx.send(Job, { n: n + 1 }, { queue: ctx.queue === "a" ? "b" : "a" });
  const room = rig().open([onJob(handle)]);
  await room.send(Job, { n: 0 }, { queue: "b" });
  expect(await room.drain({ queues: ["a", "b"] })).toMatchObject({ handled: 21 });
});

it("a suspect waits for the running messages of every queue, and nothing starts beside it", () => {
  const started = [];
  const scheduler = new Scheduler(4, { mayStart: () => true });
  const task = (name) => ({ start: () => started.push(name) });
  const [a, b] = [scheduler.openLine(), scheduler.openLine()];
  scheduler.add(a, task("before"), false);
  scheduler.add(b, task("suspect"), true);
  scheduler.add(a, task("after"), false);
  expect(started).toEqual(["before"]);
  scheduler.release(a);
  expect(started).toEqual(["before", "suspect"]);
  scheduler.release(b);
  expect(started).toEqual(["before", "suspect", "after"]);
});

it("a worker that wakes from a freeze does not start what it had claimed before", async () => {
  const { open, start, notes, dir } = rig({
    "postroom.config.mjs": "export default { lease: 2000, concurrency: 1 };",
    ...handlersFile(`
      import { existsSync } from "node:fs";
      export const run = handler(Job, { name: "run", async handle() {
        note("started");
        while (!existsSync("freeze")) await sleep(10);
        if (!globalThis.hasFrozen) process.kill(process.pid, "SIGSTOP");
        globalThis.hasFrozen = true;
      } });`),
  });
  const queues = ["a", "b"];
  const room = open([onJob(() => {})]);
  for (const queue of queues) await room.send(Job, { n: 0 }, { queue });
  const frozen = start("--queue", "a", "--queue", "b");
  for (const queue of queues) await until("it is claimed", async () => (await room.status({ queue })).active);
  writeFileSync(join(dir, "freeze"), "");
  expect(await room.drain({ queues })).toMatchObject({ handled: 2 });

  frozen.child.kill("SIGCONT");
  frozen.child.kill("SIGTERM");
  await frozen.ended;
  expect(notes()).toEqual(["started"]);
});

it("a worker on many queues claims about its concurrency in all, and leaves the rest to others", async () => {
  const queues = ["a", "b", "c", "d", "e", "f", "g", "h"];
  const { open } = rig();
  let [started, release] = [0, undefined];
  const held = new Promise((resolve) => (release = resolve));
  const busy = open([onJob(() => (started++, held))], { concurrency: 8 });
  for (const queue of queues) await busy.sendMany(Job, jobs(8), { queue });
  await busy.work({ queues });
  await until("it is full", () => started === 8);
  let others = 0;
  await open([onJob(() => others++)]).work({ queues });
  await until("the idle worker has had most of them", () => others >= 48);
  release();
});

it("one busy queue of many still gets most of the slots", async () => {
  let [running, release] = [0, undefined];
  const held = new Promise((resolve) => (release = resolve));
  const room = rig().open([onJob(() => (running++, held))], { concurrency: 16 });
  await room.sendMany(Job, jobs(40), { queue: "a" });
  await room.work({ queues: ["a", "b", "c", "d"] });
  await until("all but the reserved slots are in use", () => running === 13);
  release();
});
