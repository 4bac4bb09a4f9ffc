import { DatabaseSync } from "@photostructure/sqlite";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { expect, test, vi } from "vitest";
import { Database } from "../../src/transports/sqlite/database.js";
import { databasePath } from "../../src/transports/sqlite/location.js";
import { until } from "../support/wait.js";
import { connect, consume, DONE, letter, newPath, open, record } from "./rig.js";

test("a URL names a relative or an absolute path, with nothing decoded", () => {
  expect(databasePath("sqlite:data/a%20b.db")).toBe(resolve("data/a%20b.db"));
  expect(databasePath("sqlite:/var/q.db")).toBe("/var/q.db");
  expect(databasePath("sqlite:///var/q.db")).toBe("/var/q.db");
  expect(() => databasePath("sqlite:")).toThrow(/names no file/);
  expect(() => databasePath("sqlite::memory:")).toThrow(/would lose its messages/);
});

test("missing folders are made, and commits are synced to a write-ahead log", () => {
  const db = new Database(join(dirname(newPath()), "a/b/queue.db"));
  const settings = [db.rows("PRAGMA journal_mode"), db.rows("PRAGMA synchronous")].flat(2);
  db.close();
  expect(settings).toEqual(["wal", 2]);
});

test("the driver's SQLite is past 3.51.2, the last that can corrupt a log with two writers", () => {
  const { version } = new DatabaseSync(":memory:").prepare("SELECT sqlite_version() AS version").get();
  expect(version.localeCompare("3.51.2", "en", { numeric: true })).toBe(1);
});

test.for([
  ["a text file", (path) => writeFileSync(path, "Dear diary,\n".repeat(100))],
  ["another program's database", (path) => connect(path).exec("CREATE TABLE messages (id)")],
])("%s is refused and left as it is", ([, make]) => {
  const path = newPath();
  make(path);
  const before = readFileSync(path);
  expect(() => open(path)).toThrow(`${path} is not a postroom database`);
  expect(readFileSync(path)).toEqual(before);
});

test("a folder is refused by name", () => {
  const folder = dirname(newPath());
  expect(() => open(folder)).toThrow(`Cannot open ${folder}`);
});

test("a newer schema is refused on opening, and stops a worker that is already running", async () => {
  const path = newPath();
  const transport = open(path);
  const worker = await consume(transport);
  connect(path).exec("PRAGMA user_version = 2");

  expect(() => open(path)).toThrow(/format version 2.*Upgrade postroom/);
  await expect(transport.send("q", [record("a")])).rejects.toThrow(/format version 2/);
  const failure = await until("the worker fails", () => worker.failures[0]);
  expect(failure.name).toBe("NewerFormatError");
});

test("once the last connection is closed, the file alone holds everything", async () => {
  const [path, copy] = [newPath(), newPath()];
  const transport = open(path);
  await transport.send("q", [record("a")]);
  await transport.close();
  writeFileSync(copy, readFileSync(path));
  expect(await open(copy).depth("q")).toMatchObject({ waiting: 1 });
});

test("damage is reported with the path and a remedy, on opening and in use", async () => {
  const path = newPath();
  const sender = open(path);
  await sender.send("q", Array(2000).fill(record("x".repeat(200))));
  await sender.close();
  const whole = readFileSync(path);

  const cutOff = newPath();
  writeFileSync(cutOff, whole.subarray(0, whole.length / 2));
  expect(() => open(cutOff)).toThrow(`${cutOff} is damaged`);

  const overwritten = newPath();
  writeFileSync(overwritten, whole.fill(0xff, whole.length / 2));
  const worker = await consume(open(overwritten), { onDelivery: (delivery) => delivery.settle(DONE) });
  const failure = await until("the worker fails", () => worker.failures[0]);
  expect(failure.message).toMatch(/queue\.db is damaged.*restore a backup/);
});

test("a file that is deleted while in use takes no more messages", async () => {
  const path = newPath();
  const transport = open(path);
  const worker = await consume(transport);
  rmSync(path);
  await expect(transport.send("q", [record("a")])).rejects.toThrow(/deleted or replaced/);
  await until("the worker fails", () => worker.failures[0]);
});

test("a write waits for another connection's lock without blocking the event loop", async () => {
  const path = newPath();
  const transport = open(path);
  const tool = connect(path);
  tool.exec("BEGIN IMMEDIATE");
  setTimeout(() => tool.exec("COMMIT"), 100);
  await transport.send("q", [record("a")]);
  expect(tool.isTransaction).toBe(false);
  expect(await transport.depth("q")).toMatchObject({ waiting: 1 });
});

test("a message that was deleted by hand does not leave its key stuck", async () => {
  const path = newPath();
  const transport = open(path);
  await transport.send(
    "q",
    ["a", "b", "c", "d"].map((body) => record(body, { key: "k" })),
  );
  connect(path).exec("DELETE FROM messages WHERE body IN ('a', 'c')");
  const worker = await consume(transport, { onDelivery: (delivery) => delivery.settle(DONE) });
  await worker.drained();
  expect(worker.bodies()).toEqual(["b", "d"]);
  expect(await transport.depth("q")).toMatchObject({ waiting: 0 });
});

test("a record past 64 MiB is refused with the limit", async () => {
  const refusal = await open().admission("q");
  expect(refusal(record(Buffer.alloc(2 ** 26)))).toBeUndefined();
  expect(refusal(record(Buffer.alloc(2 ** 26), { key: "k" }))).toMatch(/67108865 bytes.*67108864/);
});

test("a backup made with VACUUM INTO keeps the order of a key, and VACUUM disturbs no worker", async () => {
  const [path, backup] = [newPath(), newPath()];
  const transport = open(path);
  await transport.send("q", [record("a", { key: "k" }), record("b", { key: "k" })]);
  connect(path).exec(`VACUUM INTO '${backup}'`);

  for (const file of [path, backup]) {
    const worker = await consume(open(file));
    const first = await worker.delivery(1);
    connect(file).exec("VACUUM");
    first.settle(DONE);
    await worker.delivery(2);
    expect(worker.bodies()).toEqual(["a", "b"]);
  }
});

test("a full disk refuses a send, and only holds up a worker until there is room", async () => {
  const path = newPath();

  const transport = open(path);
  const statements = vi.spyOn(Database.prototype, "run");
  await transport.send("q", [record("a")]);
  const [db] = statements.mock.contexts;
  statements.mockRestore();
  const worker = await consume(transport);
  const delivery = await worker.delivery(1);
  const large = "x".repeat(100_000);

  // Past this limit SQLite gives the error of a full disk.
  db.rows("PRAGMA max_page_count = 1");
  await expect(transport.send("q", [record(large)])).rejects.toThrow(/Cannot use .*free space/);
  delivery.settle({ kind: "dead", letter: letter("L", { body: large }) });
  await until("the worker reports it", () => worker.troubles[0]?.[1].includes("free space"));
  expect(worker.settled).toEqual([]);

  db.rows("PRAGMA max_page_count = 1000000");
  await worker.drained();
  expect(await transport.letters("q").count()).toBe(1);
  expect(worker.troubles.at(-1)[1]).toBeUndefined();
});

test("a lock that a query meets is waited for like one that a write meets", async () => {
  const path = newPath();
  const db = new Database(path);
  const tool = connect(path);
  tool.exec("BEGIN IMMEDIATE");
  setTimeout(() => tool.exec("COMMIT"), 50);
  const rows = await db.read(() => db.rows("UPDATE file SET last_id = 7 RETURNING last_id"));
  db.close();
  expect(rows).toEqual([[7]]);
});
