import { listener, message, schedule } from "postroom";
import { expect, onTestFinished, test } from "vitest";
import { z } from "zod";
import { freePort, startRedis } from "../brokers/redis.js";
import { createTopic } from "../kafka/topics.js";
import { jsonLines, project, runCli, startCli } from "../support/cli.js";
import { collect, until } from "../support/wait.js";
import { application, Note } from "./rig.js";

const sendIn = (app, room, text, options = {}) =>
  app.transaction((transaction) => room.send(Note, { text }, { ...options, transaction }));

test("a row that commits late is relayed, and its open transaction holds up no other", async () => {
  const app = await application("sqlite");
  const room = app.room({ handlers: [app.record] });
  const { port } = await room.work({ port: 0, host: "127.0.0.1" });
  const late = await app.begin();
  await room.send(Note, { text: "late" }, { transaction: late });
  for (const text of ["a", "b"]) {
    await sendIn(app, room, text);
    await until(`${text} is handled`, () => app.got.includes(text));
  }
  await late.query("COMMIT");
  await until("the late one is handled", () => app.got.length === 3);
  expect(app.got).toEqual(["a", "b", "late"]);

  const metrics = async () => (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
  await until("it is counted", async () =>
    (await metrics()).includes('postroom_outbox_relayed_total{outcome="relayed"} 3'),
  );
  expect(await metrics()).toContain(
    `postroom_outbox_lag_seconds{destination="${app.url}",queue="${app.queue}"} 0`,
  );
});

test("three relays keep the order of each key, and repeat nothing", async () => {
  const app = await application("sqlite", { poolSize: 8 });
  const room = app.room({ handlers: [app.record] });
  const relays = [1, 2, 3].map(() => app.room().relay());
  const texts = (key, from, count) => Array.from({ length: count }, (_, n) => `${key} ${from + n}`);
  const keys = ["a", "b", "c", "d", "e", "f"];
  await Promise.all(
    keys.map(async (key) => {
      for (let from = 0; from < 600; from += 20) {
        const notes = texts(key, from, 20).map((text) => ({ text, key }));
        await app.transaction((transaction) => room.sendMany(Note, notes, { transaction }));
      }
    }),
  );
  await until("the outbox is empty", async () => (await room.status()).outbox === 0);
  await Promise.all(relays.map((relay) => relay.stop()));
  const totals = await Promise.all(relays.map(({ done }) => done));
  expect(totals.reduce((sum, { relayed }) => sum + relayed, 0)).toBe(3600);
  await room.drain();
  for (const key of keys) expect(app.got.filter((text) => text[0] === key)).toEqual(texts(key, 0, 600));
});

test("a backlog of many pages, with large bodies among them, goes through in order", async () => {
  const app = await application("sqlite");
  const room = app.room({ handlers: [app.record] });
  const texts = Array.from({ length: 4500 }, (_, n) => `${n}`.padEnd(n % 500 === 0 ? 900_000 : 0, "."));
  await app.transaction((transaction) =>
    room.sendMany(
      Note,
      texts.map((text) => ({ text, key: "k" })),
      { transaction },
    ),
  );
  await room.drain();
  expect(app.got.map((text) => `${parseInt(text)} ${text.length}`)).toEqual(
    texts.map((text, n) => `${n} ${text.length}`),
  );
});

test("unique goes by when rows were sent, not by when they are relayed", async () => {
  const app = await application("sqlite");
  const room = app.room({ handlers: [app.record] });
  for (const text of ["first", "repeat", "next"])
    await sendIn(app, room, text, { id: "x", key: "k", unique: 60_000 });
  await app.query("UPDATE postroom.outbox SET sent_at = now() - (ARRAY[200, 150, 100])[id] * interval '1 s'");
  await room.drain();
  expect(app.got).toEqual(["first", "next"]);
});

test("rows wait while the broker is down, and the relay says so", async () => {
  const app = await application("sqlite");
  const redis = await startRedis();
  onTestFinished(() => redis.close());
  await redis.stop();
  const room = app.room({ url: redis.url, handlers: [app.record] });
  const port = await freePort();
  room.relay({ port, host: "127.0.0.1" });
  await sendIn(app, room, "a");
  await until("it is reported", () => app.logs.some(({ msg }) => /Trouble with relaying/.test(msg)));
  const get = (path) => fetch(`http://127.0.0.1:${port}${path}`);
  expect((await get("/readyz")).status).toBe(503);
  const labels = `{destination="redis://127.0.0.1:${redis.port}/0",queue="${app.queue}"}`;
  const read = async (name) =>
    Number((await (await get("/metrics")).text()).split(`${name}${labels} `)[1].split("\n")[0]);
  expect(await read("postroom_outbox_rows")).toBe(1);
  expect(await read("postroom_outbox_lag_seconds")).toBeGreaterThan(0);

  await redis.start();
  await until("it is relayed", async () => (await read("postroom_outbox_rows")) === 0);
  await room.drain();
  expect(app.got).toEqual(["a"]);
});

test("rows for another destination are left and reported, unless both URLs give one name", async () => {
  const app = await application("sqlite");
  const other = `sqlite:${project()}/other.db`;
  await sendIn(app, app.room({ url: other }), "theirs");
  const room = app.room({ handlers: [app.record] });
  await room.drain();
  expect(app.got).toEqual([]);
  expect(app.logs.filter(({ level }) => level === 40)).toMatchObject([
    { destination: other, queue: app.queue, rows: 1 },
  ]);
  expect(await room.status()).toMatchObject({
    outbox: 0,
    otherDestinations: [{ destination: other, rows: 1 }],
  });

  const outbox = `${app.outbox}?destination=main`;
  await sendIn(app, app.room({ url: other, outbox }), "ours");
  await app.room({ outbox, handlers: [app.record] }).drain();
  expect(app.got).toEqual(["ours"]);
});

test("what Kafka refuses becomes a masked dead letter that blocks nothing, and can be replayed", async () => {
  const app = await application("kafka");
  await createTopic(app.queue, 1, { "max.message.bytes": 2000 });
  const Card = message("CARD", z.object({ number: z.string(), scan: z.string() }), { redact: ["number"] });
  const cards = [];
  const read = listener(Card, {
    name: "read",
    handle: ({ number }, { id }) => void cards.push([id, number]),
  });
  const told = [];
  const sender = app.room({ onDead: (letter) => void told.push(letter) });
  const id = "card";
  await app.transaction(async (transaction) => {
    await sender.send(Note, { text: "before" }, { transaction });
    await sender.send(Card, { number: "4111111111111111", scan: "x".repeat(3000) }, { transaction, id });
    await sender.send(Note, { text: "after" }, { transaction });
    await sender.send(Note, { text: "nowhere" }, { transaction, queue: "no topic" });
  });
  const relay = sender.relay();
  await until(
    "the outbox is empty",
    async () => (await app.query("SELECT FROM postroom.outbox")).length === 0,
  );
  await relay.stop();
  expect(await relay.done).toEqual({ relayed: 2, rejected: 2 });
  expect(await sender.status()).toMatchObject({ waiting: 2, dead: 1, outbox: 0 });
  const letters = await collect(sender.deadLetters().list());
  expect(letters).toMatchObject([
    {
      reason: "rejected",
      messageId: id,
      type: "CARD",
      error: { message: expect.stringMatching(/too large/) },
    },
  ]);
  expect(told).toHaveLength(2);
  expect(JSON.stringify([letters, told, app.logs])).not.toContain("4111111111111111");
  expect(await sender.deadLetters({ queue: "no topic" }).discard({ all: true })).toEqual({ discarded: 1 });

  const room = app.room({ handlers: [app.record, read] });
  expect(await room.deadLetters().replay({ all: true }, { patch: { scan: "" } })).toMatchObject({
    replayed: 1,
  });
  await room.drain();
  expect([app.got, cards]).toEqual([["before", "after"], [[id, "4111111111111111"]]]);
  expect(await room.status()).toMatchObject({ waiting: 0, dead: 0, outbox: 0 });
});

test("a topic that is missing keeps its rows, holds up no other, and ends a drain with the reason", async () => {
  const app = await application("kafka");
  await createTopic(app.queue);
  const url = `${app.url}&create=false`;
  const room = app.room({ url });
  await sendIn(app, room, "a", { queue: `${app.queue}-missing` });
  await sendIn(app, room, "b");
  const { status, stderr } = await runCli(["relay", "--drain", "--url", url, "--outbox", app.outbox]);
  expect([status, stderr]).toEqual([2, expect.stringMatching(/-missing" does not exist/)]);
  expect(await app.query("SELECT queue FROM postroom.outbox")).toEqual([{ queue: `${app.queue}-missing` }]);
});

test("on Kafka, delay, at, unique and schedules go through the outbox", async () => {
  const app = await application("kafka");
  const ticks = [];
  const Tick = message("TICK", z.object({}));
  const tick = listener(Tick, { name: "tick", handle: (_, { id }) => void ticks.push(id) });
  const every = schedule(Tick, { name: "every", cron: "* * * * * *", payload: {} });
  const handledAt = new Map();
  const time = listener(Note, { name: "time", handle: ({ text }) => void handledAt.set(text, Date.now()) });
  const rooms = [1, 2].map(() => app.room({ handlers: [app.record, time, tick, every] }));
  await Promise.all(rooms.map((room) => room.work()));
  const [room] = rooms;
  const start = Date.now();
  await Promise.all([
    room.send(Note, { text: "delay" }, { delay: 1000 }),
    room.send(Note, { text: "at" }, { at: new Date(start + 1200) }),
    room.send(Note, { text: "plain" }),
    ...rooms.map((each) => each.send(Note, { text: "unique" }, { id: "u", unique: 60_000 })),
  ]);
  await until("all have come", () => handledAt.size === 4 && ticks.length >= 2);
  expect(app.got.sort()).toEqual(["at", "delay", "plain", "unique"]);
  expect(handledAt.get("delay") - start).toBeGreaterThanOrEqual(1000);
  expect(handledAt.get("at") - start).toBeGreaterThanOrEqual(1200);
  expect(new Set(ticks).size).toBe(ticks.length);
});

test("the commands take the outbox from a flag or the environment", async () => {
  const app = await application("sqlite");
  const flags = ["--url", app.url];
  const env = { POSTROOM_OUTBOX_URL: app.outbox };
  const json = async (...args) =>
    jsonLines((await runCli([...args, ...flags, "--json"], { env, cwd: project() })).stdout);
  expect(await json("migrate")).toMatchObject([{ migrated: expect.arrayContaining(["outbox", "inbox"]) }]);
  await sendIn(app, app.room(), "a");
  expect(await json("status", "--all")).toMatchObject([{ queue: app.queue, waiting: 0, outbox: 1 }]);
  expect(await json("peek", "--queue", app.queue, "--reveal")).toMatchObject([
    { type: "NOTE", body: '{"text":"a"}' },
  ]);
  expect(await json("relay", "--drain")).toEqual([{ relayed: 1, rejected: 0 }]);

  const relay = startCli(["relay", ...flags, "--outbox", app.outbox]);
  await sendIn(app, app.room(), "b");
  const room = app.room();
  await until("it is relayed", async () => (await room.status()).waiting === 2);
  relay.child.kill("SIGTERM");
  expect(await relay.ended).toMatchObject({
    status: 0,
    stderr: expect.stringContaining("The relay has stopped"),
  });
});

test("a drain prunes the unique ids that expired a while ago, and keeps the others", async () => {
  const app = await application("sqlite");
  const room = app.room({ handlers: [app.record] });
  await sendIn(app, room, "first", { id: "lasting", unique: 3_600_000 });
  await room.drain();
  await app.query(
    `INSERT INTO postroom.outbox_unique SELECT gen_random_uuid(), now() - interval '1 day',
       now() - CASE WHEN n = 0 THEN interval '1 s' ELSE interval '1 hour' END, destination
     FROM postroom.outbox_unique, generate_series(0, 12000) AS n`,
  );
  await sendIn(app, room, "repeat", { id: "lasting", unique: 3_600_000 });
  await room.drain();
  expect(await app.query("SELECT FROM postroom.outbox_unique")).toHaveLength(2);
  expect(app.got).toEqual(["first"]);
});
