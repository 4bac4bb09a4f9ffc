import { handler, listener, PermanentError } from "postroom";
import { describe, expect, test } from "vitest";
import { collect, until } from "../support/wait.js";
import { application, Echo, failDeletes, Note, TRANSPORTS } from "./rig.js";

describe.each(TRANSPORTS)("on %s", (transport) => {
  test("a send in a transaction keeps its id, headers and order, and applies delay and unique", async () => {
    const app = await application(transport);
    const seen = [];
    const watch = listener(Note, {
      name: "watch",
      handle: ({ text }, { id, headers }) => void seen.push({ text, id, headers }),
    });
    const room = app.room({ handlers: [watch] });
    const note = (text) => ({ text, key: "k" });
    const once = { id: "once", unique: 3_600_000 };

    const undone = await app.begin();
    await room.send(Note, note("rolled back"), { ...once, transaction: undone });
    await undone.query("ROLLBACK");
    // Neither waits for the other, though both send the same unique id.
    const [slow, quick] = [await app.begin(), await app.begin()];
    await room.send(Note, note("once"), { ...once, transaction: slow });
    await room.send(Note, note("a"), { id: "a", headers: { tenant: "x" }, transaction: quick });
    await room.send(Note, note("once"), { ...once, transaction: quick });
    await room.send(Note, note("tomorrow"), { delay: 86_400_000, transaction: quick });
    await room.sendRaw([{ type: "NOTE", key: "k", body: '{"text":"raw"}' }], { transaction: quick });
    await quick.query("COMMIT");
    await room.drain();
    await slow.query("COMMIT");
    await room.send(Note, note("once"), once);
    await room.drain();

    expect(seen).toEqual([
      { text: "a", id: "a", headers: { tenant: "x" } },
      { text: "once", id: "once", headers: {} },
      { text: "raw", id: expect.any(String), headers: {} },
    ]);
    const status = await room.status();
    expect(status).toMatchObject({ waiting: 1, delayed: 1, dead: 0 });
    expect(status.outbox).toBe(transport === "postgres" ? undefined : 0);
  });

  test("a chain of steps takes effect once for each id, and once more after a restart", async () => {
    const app = await application(transport);
    const { Db } = app;
    let isBroken = true;
    const book = handler(Note, {
      name: "book",
      transaction: Db,
      async handle({ text }, ctx) {
        await app.note(ctx.get(Db), text);
        await ctx.send(Echo, { text: `echo ${text}` });
      },
    });
    const echo = handler(Echo, {
      name: "echo",
      transaction: Db,
      handle: ({ text }, ctx) => app.note(ctx.get(Db), text),
    });
    const audit = listener(Note, {
      name: "audit",
      handle({ text }) {
        if (text === "b" && isBroken) throw new PermanentError("broken");
      },
    });
    const room = app.room({ handlers: [book, echo, audit] });
    for (const text of ["a", "a", "b"]) await room.send(Note, { text }, { id: text });
    // With no id, these are two messages.
    await room.sendRaw([1, 2].map(() => ({ type: "NOTE", body: '{"text":"raw"}' })));
    const worker = await room.work();
    const settled = (notes) =>
      until("the queue is empty", async () => {
        if ((await app.notes()).length < notes) return false;
        const { outbox = 0, waiting } = await room.status();
        return outbox + waiting === 0;
      });
    await settled(8);
    const once = ["a", "b", "echo a", "echo b", "echo raw", "echo raw", "raw", "raw"];
    expect((await app.notes()).sort()).toEqual(once);

    isBroken = false;
    expect(await room.deadLetters().replay({ all: true }, { restart: true })).toMatchObject({ replayed: 1 });
    await settled(9);
    await room.send(Note, { text: "b" }, { id: "b" });
    await worker.stop();
    await room.drain();
    expect((await app.notes()).sort()).toEqual([...once, "b"].sort());
  });

  test("a batch is one transaction, without the items that are marked or that fail", async () => {
    const app = await application(transport);
    const { Db } = app;
    const store = handler(Note, {
      name: "store",
      transaction: Db,
      batch: {
        size: 10,
        wait: 60_000,
        async handle(items) {
          for (const { payload, ctx, fail } of items) {
            await app.note(ctx.get(Db), payload.text);
            await ctx.send(Echo, payload);
            if (payload.text === "bad") fail(new PermanentError("bad"));
          }
        },
      },
    });
    const echo = handler(Echo, { name: "echo", handle: ({ text }) => void app.got.push(text) });
    const room = app.room({ handlers: [store, echo] });
    await Promise.all(["a", "b", "a", "bad", "c"].map((text) => room.send(Note, { text }, { id: text })));

    expect(await room.drain()).toMatchObject({ dead: 1 });
    expect((await app.notes()).sort()).toEqual(["a", "b", "c"]);
    expect(app.got.sort()).toEqual(["a", "b", "c"]);
    expect(await collect(room.deadLetters().list())).toMatchObject([{ messageId: "bad" }]);
  });

  if (transport === "postgres") return;

  test("a relay's repeats take effect once, also where the sender gave no id", async () => {
    const app = await application(transport);
    const { Db } = app;
    const pass = handler(Note, { name: "pass", handle: ({ text }, ctx) => ctx.send(Echo, { text }) });
    const echo = handler(Echo, {
      name: "echo",
      transaction: Db,
      handle: ({ text }, ctx) => app.note(ctx.get(Db), text),
    });
    const room = app.room({ handlers: [pass, echo, app.record] });
    await app.transaction(async (transaction) => {
      await room.send(Note, { text: "typed" }, { transaction });
      await room.sendRaw(
        [1, 2].map(() => ({ type: "NOTE", body: '{"text":"raw"}' })),
        { transaction },
      );
    });
    const deletes = await failDeletes(app);
    const relay = room.relay();
    await until("the batch was sent", deletes.count);
    await relay.stop();
    await deletes.end();

    await room.drain();
    expect(app.got.length).toBeGreaterThanOrEqual(12);
    expect((await app.notes()).sort()).toEqual(["raw", "raw", "typed"]);
  });
});
