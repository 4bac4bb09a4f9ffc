import pg from "pg";
import { expect, onTestFinished, test } from "vitest";
import { Database } from "../../src/transports/postgres/database.js";
import { quoteName } from "../../src/transports/postgres/schema.js";
import { sql } from "../brokers/postgres.js";
import { Job, onJob } from "../conformance/scene.js";
import { jsonLines, project, runCli } from "../support/cli.js";
import { changed, open, place, SHARED_URL, workload } from "./rig.js";

const migrate = (...args) => runCli(["migrate", ...args], { cwd: project() });

/** A place, and a role of the same name that may only log in. */
async function restricted() {
  const own = place(() => {});
  await own.sql(`CREATE ROLE ${own.schema} LOGIN PASSWORD 'restricted-password'`);
  onTestFinished(async () => {
    await own.sql(`DROP SCHEMA IF EXISTS ${own.schema} CASCADE; DROP ROLE ${own.schema}`);
  });
  return { ...own, asRole: changed(own.url, { username: own.schema, password: "restricted-password" }) };
}

test("eight first starts at once make the tables once", async () => {
  const { url } = place();
  const all = Array.from({ length: 8 }, () => new Database(url));
  onTestFinished(async () => void (await Promise.all(all.map((db) => db.close()))));
  expect(new Set(await Promise.all(all.map((db) => db.ready()))).size).toBe(1);
});

test("a later start does not wait for a sender's open transaction", async () => {
  const { url, schema } = place();
  await open(url).status();
  const sender = new pg.Client(SHARED_URL);
  await sender.connect();
  onTestFinished(() => sender.end());
  await sender.query(`BEGIN; LOCK ${schema}.messages IN ROW EXCLUSIVE MODE`);
  expect(await open(url, [onJob(() => {})]).drain()).toMatchObject({ handled: 0 });
  expect(await migrate("--url", url)).toMatchObject({ status: 0, stdout: expect.stringMatching(/already/) });
});

test("with create=false nothing is made until migrate has run", async () => {
  const { url: base, schema, sql } = place();
  const url = `${base}&create=false`;
  const room = open(url, [onJob(() => {})]);
  await expect(room.send(Job, { n: 1 })).rejects.toThrow(/lacks postroom's current tables.*postroom migrate/);
  await expect(room.drain()).rejects.toMatchObject({ name: "ConfigError" });
  expect(await sql("SELECT FROM pg_namespace WHERE nspname = $1", [schema])).toEqual([]);

  expect(jsonLines((await migrate("--url", url, "--json")).stdout)).toEqual([
    { schema, migrated: expect.arrayContaining(["queues", "letters"]) },
  ]);
  await room.send(Job, { n: 1 });
  expect(await room.drain()).toMatchObject({ handled: 1 });
});

test("migrate needs a PostgreSQL URL, and --print needs none", async () => {
  expect(await migrate()).toMatchObject({ status: 2, stderr: expect.stringContaining("postgres://") });
  expect((await migrate("--print")).stdout).toContain('CREATE TABLE "postroom".messages');
});

test("a role that may not run DDL works with the printed script and its grants", async () => {
  const { asRole, sql } = await restricted();
  const work = workload();
  const room = open(asRole, work.handlers);
  await expect(room.drain()).rejects.toThrow(/this role cannot create them. Run `postroom migrate`/);

  const { stdout: script } = await migrate("--print", "--url", asRole);
  expect(script).not.toContain("restricted-password");
  await sql(script);
  await expect(room.drain()).rejects.toThrow(/permission denied.*migrate --print/);
  await sql(script.replaceAll(/^-- GRANT/gm, "GRANT"));
  await work.send(room, 50);
  await room.drain();
  await work.expectDone(room);

  await room.sendRaw([{ body: "{" }]);
  await room.drain();
  expect(await room.deadLetters().replay({ all: true })).toMatchObject({ replayed: 1 });
});

test("a sender needs only INSERT, and a worker names each table that it may not use", async () => {
  const { url, asRole, schema, sql } = await restricted();
  await open(url).status();
  await sql(`GRANT USAGE ON SCHEMA ${schema} TO ${schema};
    GRANT SELECT ON ${schema}.formats TO ${schema}; GRANT INSERT ON ${schema}.messages TO ${schema}`);
  const room = open(asRole, [onJob(() => {})]);
  await room.send(Job, { n: 1 });
  await expect(room.drain()).rejects.toThrow(/lacks privileges on claims,.*letters.*timers/);
  expect(await open(url).status()).toMatchObject({ waiting: 1 });
});

test("a newer format is refused and left as it is, and ends a running worker", async () => {
  const { url, schema, sql } = place();
  const worker = await open(url, [onJob(() => {})]).work();
  const ended = worker.done.catch((error) => error.message);
  await sql(`UPDATE ${schema}.formats SET version = 999 WHERE part = 'queues'`);
  const refusal = /has format version 999.*Upgrade postroom/;
  await expect(open(url).send(Job, { n: 1 })).rejects.toThrow(refusal);
  expect(await migrate("--url", url)).toMatchObject({ status: 1, stderr: expect.stringMatching(refusal) });
  expect(await ended).toMatch(refusal);
  expect(await sql(`SELECT FROM ${schema}.messages`)).toEqual([]);
});

test.each(["messages", "formats"])("an application's own table %s is left alone", async (table) => {
  const { url, schema, sql } = place();
  await sql(`CREATE SCHEMA ${schema}; CREATE TABLE ${schema}.${table} (text text)`);
  await expect(open(url).send(Job, { n: 1 })).rejects.toThrow(/tables that postroom did not make/);
  expect(await sql("SELECT tablename FROM pg_tables WHERE schemaname = $1", [schema])).toEqual([
    { tablename: table },
  ]);
});

test.each(["made", "printed"])("odd names and unusual settings work with tables that are %s", async (how) => {
  const schema = `Odd ${how} "a"; 'b' \\ $body$ $migration$ $1 ? %s é`;
  const queue = `it's "a"; queue\\ $1 {x,y} 🙂`;
  onTestFinished(async () => void (await sql(SHARED_URL, `DROP SCHEMA ${quoteName(schema)} CASCADE`)));
  const settings = ["default_transaction_isolation=serializable", "bytea_output=escape", "DateStyle=German"];
  settings.push("standard_conforming_strings=off", "search_path=nowhere", "TimeZone=Asia/Kathmandu");
  const options = settings.map((setting) => `-c ${setting}`).join(" ");
  const url = changed(SHARED_URL, { search: new URLSearchParams({ postroom_schema: schema, options }) });
  if (how === "printed") await sql(url, (await migrate("--print", "--url", url)).stdout);

  const work = workload();
  const rooms = [1, 2].map(() => open(url, work.handlers, { queue }));
  await Promise.all(rooms.map((room) => room.work()));
  for (const room of rooms) await work.send(room, 1);
  await work.send(rooms[0], 200);
  await work.expectDone(rooms[0]);
  await rooms[0].sendRaw([{ body: "{" }]);
  await rooms[0].drain();
  expect(await rooms[0].deadLetters().replay({ all: true })).toMatchObject({ replayed: 1 });
  expect(rooms.flatMap(({ lines }) => lines).join()).not.toContain("PostgreSQL at");
});
