import { readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { database, handler } from "postroom";
import { expect, onTestFinished, test } from "vitest";
import { startProxy } from "../conformance/proxy.js";
import { project, ROOT, startCli } from "../support/cli.js";
import { collect, gate, until } from "../support/wait.js";
import { LIBRARIES } from "./libraries.js";
import { application, Echo, Note } from "./rig.js";

const booking = (app, more = {}, Db = app.Db) =>
  handler(Note, {
    name: "book",
    transaction: Db,
    handle: ({ text }, ctx) => app.note(ctx.get(Db), text),
    ...more,
  });

test("a mark is for one queue and one step", async () => {
  const app = await application("postgres");
  const room = app.room({ handlers: [booking(app)] });
  for (const queue of ["one", "one", "two"]) await room.send(Note, { text: queue }, { id: "x", queue });
  await room.drain({ queues: ["one", "two"] });
  await room.send(Note, { text: "renamed" }, { id: "x", queue: "one" });
  await app.room({ handlers: [booking(app, { name: "other" })] }).drain({ queues: ["one"] });
  expect((await app.notes()).sort()).toEqual(["one", "renamed", "two"]);
});

test("each Kafka group has marks of its own", async () => {
  const app = await application("kafka");
  await app.room().send(Note, { text: "a" });
  await Promise.all(
    [app.url, `${app.url}-2`].map((url) => app.room({ url, handlers: [booking(app)] }).drain()),
  );
  expect(await app.notes()).toEqual(["a", "a"]);
});

test("BullMQ's job 1 of a queue that was made anew is another message, and so is what it sends", async () => {
  const app = await application("bullmq");
  const { Queue } = await import("bullmq");
  const { Db } = app;
  const pass = handler(Note, { name: "pass", handle: ({ text }, ctx) => ctx.send(Echo, { text }) });
  const echo = handler(Echo, {
    name: "echo",
    transaction: Db,
    handle: ({ text }, ctx) => app.note(ctx.get(Db), text),
  });
  for (const text of ["old", "new"]) {
    const queue = new Queue(app.queue, { connection: { url: app.url } });
    expect((await queue.add("NOTE", { text })).id).toBe("1");
    await app.room({ handlers: [pass, echo] }).drain();
    await queue.obliterate({ force: true });
    await queue.close();
  }
  expect(await app.notes()).toEqual(["old", "new"]);
});

test("workers prune marks after inboxRetention, and a later repeat then takes effect", async () => {
  const app = await application("postgres");
  const room = app.room({ handlers: [booking(app)], inboxRetention: 100 });
  await room.work();
  for (const count of [1, 2]) {
    await room.send(Note, { text: "a" }, { id: "a" });
    await until("it is handled", async () => (await app.notes()).length === count);
    await until("its mark is gone", async () => (await app.query("SELECT FROM postroom.inbox")).length === 0);
  }
});

test("a step that commits by itself is told so, and a constraint that fails at COMMIT fails the attempt", async () => {
  const app = await application("postgres");
  await app.query("ALTER TABLE notes ADD UNIQUE (text) DEFERRABLE INITIALLY DEFERRED");
  const handle = async ({ text }, ctx) => {
    const tx = ctx.get(app.Db);
    await app.note(tx, text);
    await (text === "twice" ? app.note(tx, text) : tx.query("ROLLBACK; BEGIN"));
    if (text === "sends") await ctx.send(Echo, { text });
  };
  const room = app.room({ handlers: [booking(app, { handle })] });
  for (const text of ["own", "sends", "twice"]) await room.send(Note, { text, key: "k" });
  expect(await room.drain()).toMatchObject({ handled: 0, dead: 3 });
  const errors = (await collect(room.deadLetters().list())).map(({ error }) => error.message);
  expect(errors).toEqual([
    expect.stringMatching(/ROLLBACK of its own/),
    expect.stringMatching(/ROLLBACK of its own/),
    expect.stringMatching(/duplicate key/),
  ]);
  expect(await app.notes()).toEqual([]);
});

test("a statement that outlasts the time-out is ended, and does not keep the step's locks", async () => {
  const app = await application("postgres");
  const handle = (_, ctx) => ctx.get(app.Db).query("SELECT pg_sleep(3600)");
  const room = app.room({ handlers: [booking(app, { handle, timeout: 100 })], retry: { attempts: 1 } });
  await room.send(Note, { text: "a" });
  await room.drain();
  expect(await collect(room.deadLetters().list())).toMatchObject([{ error: { name: "TimeoutError" } }]);
});

// TypeORM's `initialize` connects, and so may any other `create`.
test.each(["pg", "TypeORM"])("a database of %s that is away costs no attempt", async (library) => {
  const app = await application("sqlite");
  const proxy = await startProxy(Number(new URL(app.databaseUrl).port));
  onTestFinished(() => proxy.close());
  const connectionString = Object.assign(new URL(app.databaseUrl), { port: proxy.port }).href;
  let far;
  const Db = database("far", async () => (far = await LIBRARIES[library](connectionString, 2)).db, {
    close: () => far.close(),
  });
  const handle = ({ text }, ctx) => far.note(ctx.get(Db), text);
  const room = app.room({ handlers: [booking(app, { handle }, Db)], retry: { attempts: 1 } });
  proxy.cut();
  await room.send(Note, { text: "a" });
  const draining = room.drain();
  await until("it is reported", () => app.logs.some(({ msg }) => /Trouble with the transactions/.test(msg)));
  proxy.restore();
  expect(await draining).toMatchObject({ handled: 1, retried: 0, dead: 0 });
  expect(await app.notes()).toEqual(["a"]);
});

test("any other error of a database's create fails the attempt, as that of a service does", async () => {
  const app = await application("postgres");
  const Db = database("broken", () => Promise.reject(new TypeError("settings is undefined")));
  const room = app.room({ handlers: [booking(app, {}, Db)], retry: { attempts: 1 } });
  await room.send(Note, { text: "a" });
  expect(await room.drain()).toMatchObject({ dead: 1 });
});

test("a step that outlasts the grace is rolled back, and runs again elsewhere", async () => {
  const app = await application("postgres");
  const started = gate();
  const handle = async ({ text }, ctx) => {
    await app.note(ctx.get(app.Db), `${text}, cut short`);
    started.open();
    await new Promise(() => {});
  };
  const room = app.room({ handlers: [booking(app, { handle })] });
  await room.send(Note, { text: "a" });
  const worker = await room.work({ grace: 0 });
  await started.opened;
  await worker.stop();
  await app.room({ handlers: [booking(app)] }).drain();
  expect(await app.notes()).toEqual(["a"]);
});

test("a stop cancels the running statement of a batch before the room closes", async () => {
  const app = await application("postgres");
  const handle = ([{ ctx }]) => ctx.get(app.Db).query("SELECT pg_sleep(3600)");
  const batch = { size: 2, wait: 60_000, handle };
  const room = app.room({ handlers: [booking(app, { handle: undefined, batch, timeout: 3_600_000 })] });
  await room.sendMany(Note, [{ text: "a" }, { text: "b" }]);
  const worker = await room.work({ grace: 0 });
  await until("the statement runs", app.isSleeping);
  await worker.stop();
  await room.close();
  await until("the statement has ended", async () => !(await app.isSleeping()), 20_000);
  await app.room({ handlers: [booking(app)] }).drain();
  expect((await app.notes()).sort()).toEqual(["a", "b"]);
});

const FREEZING = `
import { writeFileSync } from "node:fs";
import pg from "pg";
import { database, handler, message } from "postroom";
import { z } from "zod";
export const Note = message("NOTE", z.object({ text: z.string() }));
export const Db = database("app", () => new pg.Pool({ connectionString: process.env.DATABASE_URL }).on("error", () => {}));
export const book = handler(Note, { name: "book", transaction: Db, timeout: 3_600_000, async handle(_, ctx) {
  await ctx.get(Db).query("INSERT INTO notes (text) VALUES ('frozen')");
  writeFileSync("frozen", "yes");
  process.kill(process.pid, "SIGSTOP");
} });`;

test("a frozen worker's transaction does not block the takeover, and a slow step's is not taken for frozen", async () => {
  const app = await application("postgres");
  const cwd = project({
    "handlers/book.mjs": FREEZING,
    "postroom.config.mjs": "export default { lease: 1000 };",
    frozen: "",
  });
  symlinkSync(join(ROOT, "node_modules/pg"), join(cwd, "node_modules/pg"));
  const [waiting, taken] = [gate(), gate()];
  const handle = async (_, ctx) => {
    waiting.open();
    await taken.opened;
    await app.note(ctx.get(app.Db), "slow");
  };
  const slow = app.room({
    queue: "slow",
    lease: 3000,
    handlers: [booking(app, { handle })],
    retry: { attempts: 1 },
  });
  await slow.send(Note, { text: "" });
  const slowDrain = slow.drain();
  await waiting.opened;

  const room = app.room({ handlers: [booking(app)], lease: 1000 });
  await room.send(Note, { text: "taken over" });
  const frozen = startCli(["worker", "--url", app.url, "--queue", app.queue], {
    cwd,
    env: { DATABASE_URL: app.databaseUrl },
  });
  await until("it has frozen", () => readFileSync(join(cwd, "frozen"), "utf8"));
  expect(await room.drain()).toMatchObject({ handled: 1, retried: 0 });
  taken.open();
  expect(await slowDrain).toMatchObject({ handled: 1 });

  frozen.child.kill("SIGCONT");
  frozen.child.kill("SIGTERM");
  expect(await frozen.ended).toMatchObject({ status: 0 });
  expect(await app.notes()).toEqual(["taken over", "slow"]);
});
