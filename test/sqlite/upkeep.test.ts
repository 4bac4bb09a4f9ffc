import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { chmodSync, readFileSync, rmSync, statSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { until } from "../support/wait.js";
import { connect, consume, newPath, open, record } from "./rig.js";

const TRANSPORT = new URL("../../dist/transports/sqlite/transport.js", import.meta.url).href;

/** Node's arguments for a process that has the file open. Connections of one process share the log's index. */
const script = (path, code) => [
  "--input-type=module",
  "-e",
  `import { openSqlite } from ${JSON.stringify(TRANSPORT)};
   const transport = openSqlite(${JSON.stringify(`sqlite:${path}`)}, {});
   const send = (count) => transport.send("q", Array(count).fill({ body: "m", key: null, headers: [] }));
   ${code}`,
];

const elsewhere = (path, code) =>
  spawnSync(process.execPath, script(path, code), { encoding: "utf8" }).stdout;

const waiting = (path) =>
  Number(elsewhere(path, `console.log(String((await transport.depth("q")).waiting))`));

/** Runs `before`, waits, and runs `after` when the test calls the result, which gives the output of `after`. */
async function paused(path, before, after) {
  const wait = `console.log(); await new Promise((go) => process.stdin.on("end", go).resume())`;
  const child = spawn(process.execPath, script(path, [before, wait, after].join(";")));
  onTestFinished(() => void child.kill());
  await once(child.stdout, "data");
  return async () => {
    let output = "";
    child.stdout.on("data", (text) => (output += text));
    child.stdin.end();
    await once(child, "close");
    return output;
  };
}

const remove = (path, suffixes) => suffixes.forEach((suffix) => rmSync(path + suffix));

test.each([[["-wal"]], [["-shm"]], [["-wal", "-shm"]]])(
  "once %j is deleted a send is refused, and what was sent before is saved",
  async (suffixes) => {
    const path = newPath();
    const goOn = await paused(path, "await send(3)", "await send(1).catch((e) => console.log(e.message))");
    remove(path, suffixes);
    expect(await goOn()).toMatch(/queue\.db-shm was deleted or replaced while in use.*Restart/);
    expect(waiting(path)).toBe(3);
  },
);

test.each([
  ["closes", "await transport.close()"],
  ["exits without closing", ""],
])("a process whose log was deleted destroys nothing when it %s", async (_, end) => {
  const path = newPath();
  elsewhere(path, "await send(1); await transport.close()");
  const goOn = await paused(path, "await send(10)", end);
  remove(path, ["-wal", "-shm"]);
  // This sender is killed, so its messages are in the new log alone.
  elsewhere(path, `await send(5); process.kill(process.pid, "SIGKILL")`);
  await goOn();
  expect(waiting(path)).toBe(6);
  expect(connect(path).prepare("PRAGMA integrity_check").get()).toEqual({ integrity_check: "ok" });
});

test("a worker whose log is deleted ends, and its process cannot open the file again", async () => {
  const path = newPath();
  const worker = await consume(open(path));
  remove(path, ["-wal", "-shm"]);
  expect((await until("the worker fails", () => worker.failures[0])).message).toMatch(
    /-wal or .* was deleted/,
  );
  expect(() => open(path)).toThrow(/Restart this process/);
});

test("a file that is named by a symbolic link works", async () => {
  const [path, link] = [newPath(), newPath()];
  await open(path).send("q", [record("a")]);
  symlinkSync(path, link);
  await open(link).send("q", [record("b")]);
  await (await consume(open(link))).delivery(2);
});

test("a worker refuses to start on a file that it may not write, which can still be read", async () => {
  const path = newPath();
  elsewhere(path, "await send(2); await transport.close()");
  chmodSync(dirname(path), 0o777);
  chmodSync(path, 0o444);
  // Permissions do not bind root.
  const isRoot = process.geteuid() === 0;
  if (isRoot) process.seteuid(65_534);
  let transport;
  try {
    transport = open(path);
  } finally {
    if (isRoot) process.seteuid(0);
  }
  await expect(consume(transport)).rejects.toThrow(/Cannot write .*queue\.db.*write access.*restart/);
  await expect(transport.send("q", [record("a")])).rejects.toMatchObject({ name: "ConfigError" });
  expect(await transport.depth("q")).toMatchObject({ waiting: 2 });
});

test("the upkeep commands of the manual work beside a running worker", async () => {
  const manual = readFileSync(new URL("../../docs/sqlite.md", import.meta.url), "utf8");
  const [backUp, check, shrink, ...others] = [...manual.matchAll(/^sqlite3 .*queue\.db "(.*)"$/gm)].map(
    (match) => match[1],
  );
  expect(others).toEqual([]);
  const path = newPath();
  const transport = open(path);
  await transport.send("q", [...Array(2000).fill(record("x".repeat(4000))), record("last")]);
  const worker = await consume(transport, {
    concurrency: 256,
    onDelivery: (delivery) => delivery.record.body !== "last" && delivery.settle({ kind: "done" }),
  });
  await until("all but the last are settled", () => worker.settled.length === 2000);
  const size = () => statSync(path).size + statSync(`${path}-wal`).size;
  expect(size()).toBeGreaterThan(8_000_000);

  const tool = connect(path);
  const backup = join(dirname(path), "backup.db");
  tool.exec(backUp.replace("backup.db", backup));
  expect(await open(backup).depth("q")).toMatchObject({ waiting: 1 });
  expect(tool.prepare(check).get()).toEqual({ integrity_check: "ok" });
  tool.exec(shrink);
  expect(size()).toBeLessThan(200_000);

  worker.deliveries.at(-1).settle({ kind: "done" });
  await worker.drained();
  expect(worker.failures).toEqual([]);
});
