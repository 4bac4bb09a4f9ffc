import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pino } from "pino";
import { action, createPostroom, listener, loadHandlers, message, rules } from "postroom";
import { createHarness } from "postroom/testing";
import { expect, onTestFinished, test, vi } from "vitest";
import { z } from "zod";
import { project, startCli } from "../support/cli.js";
import { gate, until } from "../support/wait.js";

const Tick = message("Tick", z.number());
const group = (ids, fields = {}) => ({
  group: "g",
  type: "Tick",
  rules: ids.map((id) => ({ id, when: {}, then: "note" })),
  ...fields,
});

function openRoom(dir, options = {}) {
  const room = createPostroom({
    url: `sqlite:${join(dir, "queue.db")}`,
    logger: pino({ enabled: false }),
    ...options,
  });
  onTestFinished(() => room.close());
  return room;
}
const settled = (room) => until("the queue is empty", async () => (await room.status()).waiting === 0);

async function start(load, ...others) {
  const ran = [];
  const note = action(Tick, { name: "note", handle: (n, ctx) => ran.push(`${n} ${ctx.step}`) });
  const room = openRoom(project(), {
    handlers: [note, rules(load), others.map((make) => make())],
    retry: { delay: 0 },
  });
  return { ran, room, worker: await room.work() };
}

test("worker.reload() takes a new set, and keeps the old one if the new is bad or cannot be loaded", async () => {
  let load = async () => group([1]);
  const { ran, room, worker } = await start(() => load());
  const tick = (n) => room.send(Tick, n).then(() => settled(room));
  load = async () => group([2]);
  await tick(1);
  await worker.reload();
  await tick(2);
  load = async () => group([3], { type: "Tock" });
  await expect(worker.reload()).rejects.toThrow('unknown type "Tock"');
  load = () => Promise.reject(new Error("no database"));
  await expect(worker.reload()).rejects.toThrow("no database");
  await tick(3);
  expect(ran).toEqual(["1 g/1", "2 g/2", "3 g/2"]);
});

test("a slow load cannot overwrite a newer one", async () => {
  const slow = gate();
  const loads = [() => group([1]), () => slow.opened.then(() => group([2])), () => group([3])];
  const { ran, room, worker } = await start(() => loads.shift()());
  const reloads = [worker.reload(), worker.reload()];
  await new Promise(setImmediate).then(slow.open);
  await Promise.all(reloads);
  await room.send(Tick, 1).then(() => settled(room));
  expect(ran).toEqual(["1 g/3"]);
});

test("a load that never ends is refused at the time-out", async () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const harness = createHarness({ handlers: [rules(() => new Promise(() => {}))] });
  const refused = expect(harness.deliver(Tick, 1)).rejects.toThrow("timed out after 60000 ms");
  await vi.advanceTimersByTimeAsync(60_000);
  await refused;
});

test("a handlers folder that has vanished does not empty the rules", async () => {
  const dir = project({ "tick.rules.json": JSON.stringify(group([1])) });
  const handlers = [action(Tick, { name: "note", handle() {} }), await loadHandlers(dir)];
  const worker = await openRoom(project(), { handlers }).work();
  rmSync(dir, { recursive: true });
  await expect(worker.reload()).rejects.toThrow("could not be searched for rule files");
});

test.each([
  ["all", ["1 g/1", "1 g/0"]],
  ["first", ["1 g/1"]],
])('under "%s", a retry after a reload does not repeat a rule that completed', async (match, expected) => {
  let ids = [1];
  const [running, reloaded] = [gate(), gate()];
  const failsOnce = async (n, ctx) => {
    running.open();
    await reloaded.opened;
    if (ctx.attempt === 1) throw new Error("down");
  };
  const { ran, room, worker } = await start(
    () => group(ids, { match }),
    () => listener(Tick, { name: "flaky", handle: failsOnce }),
  );
  await room.send(Tick, 1);
  await running.opened;
  ids = [0, 1];
  await worker.reload().then(reloaded.open);
  await settled(room);
  expect(ran).toEqual(expected);
});

test("SIGHUP reads the rule files again, and a broken one leaves the worker on the old rules", async () => {
  const cwd = project({
    "handlers/tick.rules.json": JSON.stringify(group([1])),
    "handlers/tick.ts": `
      import { action, message } from "postroom";
      import { z } from "zod";
      export default action(message("Tick", z.number()), { name: "note", handle: (n, ctx) => console.log(n + " " + ctx.step) });`,
  });
  const room = openRoom(cwd);
  const worker = startCli(["worker", "--url", "sqlite:queue.db"], { cwd });
  const tick = (n) => room.send(Tick, n).then(() => settled(room));
  const hangUp = (file, text, logged) => {
    const before = worker.stderr.length;
    writeFileSync(join(cwd, "handlers", file), text);
    worker.child.kill("SIGHUP");
    return until(`the worker logs ${logged}`, () => logged.test(worker.stderr.slice(before)), 20_000);
  };
  await tick(1);
  await hangUp("tick.rules.json", JSON.stringify(group([2])), /reloaded/);
  await tick(2);
  await hangUp("tick.rules.json", '{"group":', /tick\.rules\.json, line 1.*previous rules stay/);
  await tick(3);
  rmSync(join(cwd, "handlers/tick.rules.json"));
  await hangUp("new.rules.json", JSON.stringify(group([4])), /reloaded/);
  await tick(4);
  worker.child.kill("SIGTERM");
  expect(await worker.ended).toMatchObject({ status: 0, stdout: "1 g/1\n2 g/2\n3 g/2\n4 g/4\n" });
});
