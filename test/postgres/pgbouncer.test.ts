import { afterAll, beforeAll, expect, test } from "vitest";
import { sql, startPgBouncer } from "../brokers/postgres.js";
import { capabilities } from "../conformance/capabilities.js";
import { casesOf } from "../conformance/cases.js";
import { order } from "../conformance/order.js";
import { Job } from "../conformance/scene.js";
import { changed, open, place, SHARED_URL, workload } from "./rig.js";

let bouncer;
beforeAll(async () => void (bouncer = await startPgBouncer(SHARED_URL)));
afterAll(() => bouncer?.close());

function pooled(cleanUp?) {
  const own = place(cleanUp);
  return { ...own, url: changed(own.url, { host: `127.0.0.1:${bouncer.port}` }) };
}

const subject = { lease: 4000, fresh: async (cleanUp) => pooled(cleanUp) };
order(casesOf(subject, "order through PgBouncer"));
capabilities(casesOf(subject, "capabilities through PgBouncer"));

test("more workers than pooled connections make the tables, work and replay, and leave nothing in a session", async () => {
  const { url } = pooled();
  const work = workload();
  const rooms = Array.from({ length: 5 }, () => open(url, work.handlers));
  await Promise.all(rooms.map((room) => room.work()));
  const sender = open(url);
  await work.send(sender, 500);
  await work.expectDone(sender);
  await sender.sendRaw([{ body: "{" }]);
  await rooms[0].drain();
  expect(await sender.deadLetters().replay({ all: true })).toMatchObject({ replayed: 1 });

  const leftovers = `SELECT pg_listening_channels() UNION ALL SELECT name FROM pg_prepared_statements
    UNION ALL SELECT name FROM pg_settings WHERE source = 'session' AND name <> 'application_name'`;
  const found = await Promise.all(rooms.map(() => sql(bouncer.url, leftovers)));
  expect(found.flat()).toEqual([]);
});

test("work goes on after PgBouncer is killed", async () => {
  const work = workload(({ n }) => n === 50 && bouncer.restart("SIGKILL"));
  const room = open(pooled().url, work.handlers);
  await work.send(room, 200);
  await room.work();
  await work.expectDone(room);
});

test.each([
  [{ password: "hunter2" }, /Check the user name and password/],
  [{ search: "options=-c%20statement_timeout%3D1000" }, /ALTER ROLE/],
])("its refusal of %o is explained", async (parts, message) => {
  const sent = open(changed(bouncer.url, parts)).send(Job, { n: 1 });
  await expect(sent).rejects.toMatchObject({ name: "ConfigError", message: expect.stringMatching(message) });
});
