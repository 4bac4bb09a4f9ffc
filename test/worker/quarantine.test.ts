import { describe, expect, it } from "vitest";
import { CLI, startNode } from "../support/cli.js";
import { collect, until } from "../support/wait.js";
import { handlersFile, Job, jobs, onJob, rig } from "./rig.js";

const killing = (how: string) =>
  handlersFile(`export const run = handler(Job, { name: "run", async handle(m, ctx) {
    await sleep(5);
    if (m.kills) { ${how}; await sleep(60_000); }
    note(m.n + " " + ctx.attempt);
  } });`);

/** Restarts the worker as a supervisor would, until it ends well. Gives every ending. */
async function supervise({ dir, path }, cleanUp) {
  const args = ["--max-old-space-size=96", CLI, "worker", "--drain", "--url", `sqlite:${path}`];
  const endings = [];
  while (endings.at(-1)?.status !== 0 && endings.length < 8) {
    endings.push(await startNode(args, { cwd: dir, cleanUp }).ended);
  }
  return endings;
}

describe.concurrent("a message that kills its worker", () => {
  it.for([
    ["by exit", "process.exit(3)", /ending while messages run/],
    [
      "by a timer's uncaught error",
      "setTimeout(() => { throw new Error('late'); })",
      /ending while messages run/,
    ],
    ["by an unhandled rejection", "Promise.reject(new Error('stray'))", /ending while messages run/],
    [
      "by running out of memory",
      "for (const all = []; ; ) all.push(Array(100_000).fill(0.5))",
      /out of memory/,
    ],
  ])("%s is the only one to become a letter", async ([, how, output], { onTestFinished }) => {
    const place = rig(killing(how), onTestFinished);
    const room = place.open();
    await room.sendMany(Job, jobs(10));
    const id = await room.send(Job, { n: 10, kills: true, key: "k" });
    await room.sendMany(Job, [{ n: 11, key: "k" }, ...jobs(8, 12)]);

    // Once among the others, and twice alone.
    const endings = await supervise(place, onTestFinished);
    expect(endings.map(({ status }) => status === 0)).toEqual([false, false, false, true]);
    expect(endings[2].stderr).toMatch(output);
    expect(endings[2].stderr).toMatch(new RegExp(`${id}.*runs alone`));
    expect(await collect(room.deadLetters().list())).toMatchObject([
      { messageId: id, reason: "crashed", type: "JOB", key: "k", attempts: 1 },
    ]);
    const innocent = jobs(20).flatMap(({ n }) => (n === 10 ? [] : `${n} 1`));
    expect(new Set(place.notes())).toEqual(new Set(innocent));
  });

  it("is given a fresh start by a replay", async ({ onTestFinished }) => {
    const place = rig(killing("process.exit(3)"), onTestFinished);
    const room = place.open([onJob(() => {})]);
    await room.send(Job, { n: 0, kills: true });
    await supervise(place, onTestFinished);
    expect(await room.deadLetters().replay({ reason: "crashed" })).toMatchObject({ replayed: 1 });
    expect(await room.drain()).toMatchObject({ handled: 1, dead: 0 });
  });
});

it("a suspect is not blamed for orderly shutdowns, however many it meets", async () => {
  const { open, start, notes } = rig(
    handlersFile(
      `export const run = handler(Job, { name: "run", handle: () => (note("started"), sleep(60_000)) });`,
    ),
  );
  await open().sendMany(Job, jobs(2));
  const killed = start();
  await until("both run", () => notes().length === 2);
  killed.child.kill("SIGKILL");
  await killed.ended;

  for (let round = 0; round < 3; round++) {
    let started = 0;
    const worker = await open([onJob(() => (started++, new Promise(() => {})))]).work({ grace: 0 });
    await until("one runs", () => started > 0);
    await worker.stop();
    expect(started).toBe(1);
  }
  expect(await open([onJob(() => {})]).drain()).toMatchObject({ handled: 2, dead: 0 });
});
