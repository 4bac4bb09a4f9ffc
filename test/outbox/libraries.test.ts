import { ConfigError, database, handler } from "postroom";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { collect, gate, until } from "../support/wait.js";
import { LIBRARIES } from "./libraries.js";
import { generatePrismaClient } from "./prisma.js";
import { application, Echo, freshDatabase, Note } from "./rig.js";

const UNDO = new Error("undo");
const undone = (work) => expect(work).rejects.toThrow("undo");

// The first run on a machine installs Prisma's generator.
beforeAll(async () => void (await generatePrismaClient()), 600_000);

describe.each(Object.keys(LIBRARIES))("%s", (library) => {
  test("a message exists if and only if its transaction commits, and nothing else is taken for one", async () => {
    const app = await application("sqlite", { library });
    const room = app.room({ handlers: [app.record] });
    const send = (transaction, text) => room.send(Note, { text, key: "k" }, { transaction });
    const odd = "nul \0 quote ' mark ? $1 😀";

    await undone(app.transaction((tx) => send(tx, "rolled back").then(() => Promise.reject(UNDO))));
    let ended;
    await app.transaction(async (tx) => {
      ended = tx;
      await app.sql(tx, "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE");
      await Promise.all([send(tx, "a"), send(tx, odd)]);
      await undone(app.savepoint(tx, (inner) => send(inner, "undone").then(() => Promise.reject(UNDO))));
      await app.savepoint(tx, (inner) => send(inner, "c"));
      await room.sendMany(
        Note,
        [
          { text: "d", key: "k" },
          { text: "e", key: "k" },
        ],
        { transaction: tx },
      );
      const body = Buffer.from('{"text":"f"}');
      await room.sendRaw([{ type: "NOTE", key: "k", body }], { transaction: tx });
      expect(await room.status()).toMatchObject({ outbox: 0, waiting: 0 });
    });

    await expect(send(app.db, "pool")).rejects.toThrow(/pool or database object.*nothing was sent/);
    const late = await send(ended, "ended").catch((error) => error);
    expect(late).toBeInstanceOf(ConfigError);
    expect(late.message).toMatch(/has ended.*nothing was sent/);
    const other = await LIBRARIES[library](await freshDatabase(), 1);
    onTestFinished(() => other.close());
    await expect(other.transaction((tx) => send(tx, "elsewhere"))).rejects.toThrow(/must be in one database/);

    expect(await room.status()).toMatchObject({ outbox: 6, waiting: 0 });
    await room.drain();
    expect(app.got).toEqual(["a", odd, "c", "d", "e", "f"]);
  });

  test("a step's writes and sends take effect once, or not at all, through a pool of two", async () => {
    const app = await application("postgres", { library, poolSize: 2 });
    const book = handler(Note, {
      name: "book",
      transaction: app.Db,
      async handle({ text }, ctx) {
        const tx = ctx.get(app.Db);
        await app.note(tx, text);
        await ctx.send(Echo, { text });
        if (text === "throws" && ctx.attempt === 1) throw UNDO;
        if (text === "swallows") await app.sql(tx, "SELECT 1 / 0").then(undefined, () => {});
      },
    });
    const echo = handler(Echo, { name: "echo", handle: ({ text }) => void app.got.push(text) });
    const room = app.room({ handlers: [book, echo], concurrency: 16, retry: { attempts: 2, delay: 1 } });
    const texts = ["throws", ...Array.from({ length: 12 }, (_, n) => `n${n}`)];
    await Promise.all(
      [...texts, ...texts, "swallows"].map((text, n) =>
        room.send(Note, { text, key: text }, { id: text, headers: { n: `${n}` } }),
      ),
    );

    expect(await room.drain()).toMatchObject({ retried: 2, dead: 1 });
    expect((await app.notes()).sort()).toEqual(texts.toSorted());
    expect(app.got.sort()).toEqual(texts.toSorted());
    const [letter] = await collect(room.deadLetters().list());
    expect(letter).toMatchObject({ messageId: "swallows", reason: "failed" });
    expect(letter.error.message).toMatch(/failed, and the step went on/);
  });

  test("code that runs on after its time-out cannot write", async () => {
    const app = await application("postgres", { library, poolSize: 1 });
    const [resume, finished] = [gate(), gate()];
    let late;
    const slow = handler(Note, {
      name: "slow",
      transaction: app.Db,
      timeout: 20,
      async handle(_, ctx) {
        const tx = ctx.get(app.Db);
        await resume.opened;
        late = await (async () => app.note(tx, "late"))().catch((error) => error);
        finished.open();
      },
    });
    // It has the pool's only connection by the time that the late write is made.
    const next = handler(Echo, {
      name: "next",
      transaction: app.Db,
      async handle(_, ctx) {
        resume.open();
        await finished.opened;
        await app.note(ctx.get(app.Db), "next");
      },
    });
    const room = app.room({ handlers: [slow, next], retry: { attempts: 1 } });
    await room.send(Note, { text: "" }, { key: "k" });
    await room.send(Echo, { text: "" }, { key: "k" });

    expect(await room.drain()).toMatchObject({ handled: 1, dead: 1 });
    expect(late).toBeInstanceOf(Error);
    expect(await app.notes()).toEqual(["next"]);
  });

  test("a stop cancels the step's running statement, so that another worker can take the message", async () => {
    const app = await application("postgres", { library, poolSize: 1 });
    const book = (handle) =>
      handler(Note, {
        name: "book",
        transaction: app.Db,
        timeout: 3_600_000,
        handle: (_, ctx) => handle(ctx.get(app.Db)),
      });
    // The second statement waits behind the first, where the library lets it.
    const sleep = (tx) => Promise.all([1, 2].map(() => app.sql(tx, "SELECT pg_sleep(3600)")));
    const room = app.room({ handlers: [book(sleep)] });
    await room.send(Note, { text: "" });
    const worker = await room.work({ grace: 0 });
    await until("the statement runs", app.isSleeping);
    await worker.stop();
    await until("the statement has ended", async () => !(await app.isSleeping()), 20_000);

    const next = app.room({ handlers: [book((tx) => app.note(tx, "next"))] });
    expect(await next.drain()).toMatchObject({ handled: 1, retried: 0 });
    expect(await app.notes()).toEqual(["next"]);
  });

  test("a database that does not exist stops the worker and costs no attempt", async () => {
    const app = await application("postgres");
    const Db = database("missing", async () => {
      const missing = await LIBRARIES[library](`${app.databaseUrl}_missing`, 1);
      onTestFinished(() => missing.close());
      return missing.db;
    });
    const book = handler(Note, { name: "book", transaction: Db, handle() {} });
    const room = app.room({ handlers: [book], retry: { attempts: 1 } });
    await room.send(Note, { text: "" });
    await expect(room.drain()).rejects.toThrow(/"missing".*does not exist.*Check the connection settings/);
    expect(await room.status()).toMatchObject({ waiting: 1, dead: 0 });
  });
});

test("a database that is no pool, or is another one, stops the worker and costs no attempt", async () => {
  const app = await application("postgres");
  const other = await LIBRARIES.pg(await freshDatabase(), 1);
  onTestFinished(() => other.close());
  const attempts = [];
  const drain = (value) => {
    const Db = database("wrong", () => value);
    const book = handler(Note, {
      name: "book",
      transaction: Db,
      handle: (_, ctx) => void attempts.push(ctx.attempt),
    });
    return app.room({ handlers: [book] }).drain();
  };
  await app.room().send(Note, { text: "a" });

  await expect(drain(await app.begin())).rejects.toThrow(/"wrong".*single pg connection/);
  await expect(drain(other.db)).rejects.toThrow(/"wrong".*must be in one database/);
  await drain(app.db);
  expect(attempts).toEqual([1]);
});

test.each(["pg", "Drizzle on pg", "Kysely", "Knex"])(
  "%s works with binary results and raw type parsers",
  async (library) => {
    const app = await application("postgres");
    const types = { getTypeParser: () => (value) => Buffer.from(value) };
    const raw = await LIBRARIES[library]({ connectionString: app.databaseUrl, binary: true, types }, 2);
    onTestFinished(() => raw.close());
    const Db = database("raw", () => raw.db);
    const book = handler(Note, {
      name: "book",
      transaction: Db,
      async handle({ text }, ctx) {
        await raw.note(ctx.get(Db), text);
        if (text === "a") await ctx.send(Note, { text: "b" });
      },
    });
    const room = app.room({ handlers: [book] });
    for (let n = 0; n < 2; n++)
      await raw.transaction((transaction) => room.send(Note, { text: "a" }, { transaction, id: "same" }));
    expect(await room.drain()).toMatchObject({ handled: 3, dead: 0 });
    expect(await app.notes()).toEqual(["a", "b"]);
  },
);
