import { ConfigError, createPostroom, database, handler } from "postroom";
import { expect, onTestFinished, test, vi } from "vitest";
import { Database } from "../../src/transports/postgres/database.js";
import { startPgBouncer } from "../brokers/postgres.js";
import { freePort } from "../brokers/redis.js";
import { collect, until } from "../support/wait.js";
import { LIBRARIES } from "./libraries.js";
import { application, Echo, Note } from "./rig.js";

test("a send is at most two statements, and serializable senders do not conflict", async () => {
  for (const transport of ["postgres", "sqlite"]) {
    const app = await application(transport);
    const room = app.room({ handlers: [app.record] });
    const clients = [await app.begin(), await app.begin()];
    for (const client of clients) await client.query("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE");
    for (const transaction of [...clients, ...clients]) {
      const statements = vi.spyOn(transaction, "query");
      await room.send(Note, { text: "a", key: "k" }, { transaction });
      expect(statements.mock.calls.length).toBeOneOf([1, 2]);
      statements.mockRestore();
    }
    for (const client of clients) await client.query("COMMIT");
    expect(await room.drain()).toMatchObject({ handled: 4 });
  }
});

test("each commit wakes the readers of other processes, and leaves no listener on the connection", async () => {
  const app = await application("postgres");
  const reader = new Database(app.databaseUrl);
  onTestFinished(() => reader.close());
  let wakes = 0;
  reader.notifications.listen(app.queue, () => wakes++);
  await until("it listens", () => wakes === 1);
  const [room, transaction] = [app.room(), await app.begin()];
  // The first send on a connection checks it, and later ones rely on what pg knows.
  for (const sends of [1, 1, 20]) {
    const before = wakes;
    for (let n = 0; n < sends; n++) await room.send(Note, { text: "a" }, { transaction });
    expect(wakes).toBe(before);
    await transaction.query("COMMIT");
    if (sends === 20) await room.close();
    await until("it is woken", () => wakes === before + 1);
    expect(transaction.listenerCount("drain")).toBe(0);
    await transaction.query("BEGIN");
  }
});

test("what is not an open transaction is refused, and nothing is sent", async () => {
  const app = await application("postgres");
  const room = app.room({ handlers: [app.record] });
  const send = (transaction) => room.send(Note, { text: "secret" }, { transaction });
  for (const wrong of [null, true, "tx", {}])
    await expect(send(wrong)).rejects.toThrow(/must be an open transaction of pg/);
  await expect(send(Promise.resolve())).rejects.toThrow(/await it first/);
  await expect(room.sendMany(Note, [], { transaction: app.db })).rejects.toThrow(ConfigError);

  const client = await app.begin();
  // From the second time on, the connection is a known one.
  for (const end of ["ROLLBACK", "COMMIT", "ROLLBACK"]) {
    const unawaited = expect(send(client)).rejects.toThrow(/no open transaction/);
    await client.query(`SELECT pg_sleep(0.05); ${end}`);
    await unawaited;
    await client.query("BEGIN");
  }
  await client.query("ROLLBACK");

  await client.query("BEGIN READ ONLY");
  const error = await send(client).catch((thrown) => thrown);
  expect(error).toMatchObject({
    code: "25006",
    message: expect.stringMatching(/could not be stored.*read-only/),
  });
  expect(JSON.stringify(error, Object.getOwnPropertyNames(error))).not.toContain("secret");
  expect(await room.status()).toMatchObject({ waiting: 0 });
});

test("options that cannot work together are refused at once", async () => {
  const app = await application("sqlite");
  expect(() => createPostroom({ url: app.databaseUrl, outbox: app.databaseUrl })).toThrow(/Remove outbox/);
  expect(() => createPostroom({ url: app.url, outbox: "mysql://a:hunter2@b" })).toThrow(
    /^outbox .* must begin with postgres:\/\/ or postgresql:\/\/\.$/,
  );
  const book = handler(Note, { name: "book", transaction: app.Db, handle() {} });
  const bare = app.room({ outbox: undefined, handlers: [book] });
  await expect(bare.work()).rejects.toThrow(/"book".*Set outbox/);
  await expect(bare.send(Note, { text: "" }, { transaction: await app.begin() })).rejects.toThrow(
    /Set outbox/,
  );
  expect(() => bare.relay()).toThrow(/needs outbox/);

  const inner = handler(Note, {
    name: "inner",
    handle: (_, ctx) => ctx.send(Echo, { text: "" }, { transaction: {} }),
  });
  const room = app.room({ handlers: [inner], retry: { attempts: 1 } });
  await room.send(Note, { text: "" });
  await room.drain();
  expect((await collect(room.deadLetters().list()))[0].error.message).toMatch(
    /ctx.send takes no transaction/,
  );
});

test.each(["redis", "kafka"])("a send in a transaction works while %s is down", async (scheme) => {
  const app = await application("sqlite");
  const server = `127.0.0.1:${await freePort()}`;
  const room = app.room({ url: `${scheme}://user:hunter2@${server}` });
  await app.transaction((transaction) => room.sendMany(Note, [{ text: "a" }], { transaction }));
  const destination = scheme === "redis" ? `redis://${server}/0` : `kafka://${server}`;
  expect(await app.query("SELECT destination FROM postroom.outbox")).toEqual([{ destination }]);
});

test("close waits for a send that is under way", async () => {
  const app = await application("postgres");
  const [room, transaction] = [app.room(), await app.begin()];
  const sending = room.send(Note, { text: "a" }, { transaction });
  await room.close();
  await sending;
  await transaction.query("COMMIT");
  expect(await app.room().status()).toMatchObject({ waiting: 1 });
});

test("the outbox and the inbox work through PgBouncer in transaction mode", async () => {
  const app = await application("sqlite");
  const bouncer = await startPgBouncer(app.databaseUrl);
  onTestFinished(() => bouncer.close());
  const pooled = await LIBRARIES.pg(bouncer.url, 2);
  onTestFinished(() => pooled.close());
  const Db = database("pooled", () => pooled.db);
  const book = handler(Note, {
    name: "book",
    transaction: Db,
    handle: ({ text }, ctx) => app.note(ctx.get(Db), text),
  });
  const room = app.room({ outbox: bouncer.url, handlers: [book] });
  for (const text of ["a", "a", "b"]) {
    await pooled.transaction((transaction) => room.send(Note, { text, key: "k" }, { id: text, transaction }));
  }
  await room.drain();
  expect(await app.notes()).toEqual(["a", "b"]);
});
