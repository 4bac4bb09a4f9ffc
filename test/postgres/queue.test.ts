import { spawnSync } from "node:child_process";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { pino } from "pino";
import { expect, onTestFinished, test } from "vitest";
import { Database } from "../../src/transports/postgres/database.js";
import { Maintenance } from "../../src/transports/postgres/maintenance.js";
import { insertStatement } from "../../src/transports/postgres/rows.js";
import { openPostgres } from "../../src/transports/postgres/transport.js";
import { Job, jobs, onJob, range, settled } from "../conformance/scene.js";
import { CLI, project, ROOT } from "../support/cli.js";
import { collect, until } from "../support/wait.js";
import { open, place, SHARED_URL, workload } from "./rig.js";

async function connection() {
  const client = new pg.Client(SHARED_URL);
  await client.connect();
  onTestFinished(() => client.end());
  return client;
}

/** What a send in an application's transaction runs. */
function insert(client, schema, sent, more = {}) {
  const record = (job) => ({
    type: "JOB",
    key: job.key ?? null,
    headers: [],
    body: JSON.stringify(job),
    ...more,
  });
  const records = sent.map((job) => ({ queue: "jobs", record: record(job) }));
  return client.query(insertStatement(schema, records));
}

test("messages whose ids commit out of order are each handled once, in the order of their keys", async () => {
  const { url, schema } = place();
  const work = workload();
  const rooms = range(2).map(() => open(url, work.handlers, { concurrency: 4 }));
  await Promise.all(rooms.map((room) => room.work()));
  let next = 0;
  await Promise.all(
    range(8).map(async (sender) => {
      const client = await connection();
      for (const round of range(25)) {
        const sent = range(1 + (round % 6)).map((n) => ({ n: next++, key: `k${sender}-${n % 2}` }));
        await client.query("BEGIN");
        await insert(client, schema, sent);
        await sleep((sender * round * 7) % 23);
        const commits = (sender + round) % 5 > 0;
        await client.query(commits ? "COMMIT" : "ROLLBACK");
        if (commits) work.sent.push(...sent);
      }
    }),
  );
  await work.expectDone(rooms[0]);
  expect(work.journal.filter(({ event }) => event === "end")).toHaveLength(work.sent.length);
});

test("a large transaction that commits behind the cursor is handled, and holds up nothing meanwhile", async () => {
  const { url, schema } = place();
  const seen = [];
  const room = open(url, [onJob(({ n }) => void seen.push(n))]);
  await room.work();
  const client = await connection();
  await client.query("BEGIN");
  await insert(
    client,
    schema,
    jobs(3000, (n) => ({ key: n % 100 ? undefined : "k" })),
  );
  await room.send(Job, { n: -1, key: "k" });
  await settled(room);
  await client.query("COMMIT");
  await room.send(Job, { n: 3000, key: "k" });
  await settled(room);
  expect(seen).toHaveLength(3002);
  expect(seen.filter((n) => n < 0 || n % 100 === 0)).toEqual([-1, ...range(31).map((n) => n * 100)]);
});

test("a repeated unique id in a transaction takes no lock, and is dropped before it runs", async () => {
  const { url, schema } = place();
  const room = open(url, [onJob(() => {})]);
  await room.status();
  const clients = [await connection(), await connection()];
  for (const client of clients) {
    await client.query("BEGIN ISOLATION LEVEL SERIALIZABLE");
    await insert(client, schema, [{ n: 1, key: "k" }], { id: "same", unique: 60_000 });
  }
  for (const client of clients) await client.query("COMMIT");
  expect(await room.drain()).toMatchObject({ handled: 1 });
  expect(await room.status()).toMatchObject({ waiting: 0 });
});

test("expired unique ids are pruned, but not one that a waiting message must be compared with", async () => {
  const { url, schema, sql } = place();
  const room = open(url, [onJob(() => {})]);
  await room.send(Job, { n: 1 }, { id: "same", unique: 60_000 });
  await insert(await connection(), schema, [{ n: 2 }], { id: "same", unique: 60_000 });
  // An hour passes before the queue's first worker starts.
  await sql(`UPDATE ${schema}.messages SET sent_at = sent_at - interval '1 hour';
    UPDATE ${schema}.unique_ids SET since = since - interval '1 hour', expires = expires - interval '1 hour';
    INSERT INTO ${schema}.unique_ids (hash, since, expires, queue)
    SELECT gen_random_uuid(), now() - interval '2 days', now() - interval '1 day', 'jobs' FROM generate_series(1, 12000)`);
  await room.send(Job, { n: 3 }, { id: "lasting", unique: 3_600_000 });
  const db = new Database(url);
  onTestFinished(() => db.close());
  const pruneTo = async (most) => {
    const maintenance = new Maintenance(db, "jobs", pino({ level: "silent" }), () => {});
    const count = async () => (await sql(`SELECT count(*)::int FROM ${schema}.unique_ids`))[0].count;
    await until("the ids are pruned", async () => (await count()) <= most).finally(() => maintenance.stop());
    return count();
  };
  expect(await pruneTo(2)).toBe(2);
  expect(await room.drain()).toMatchObject({ handled: 2 });
  expect(await pruneTo(1)).toBe(1);
});

test("dead rows behind an open transaction do not add to what a worker reads", async () => {
  const { url, schema, sql } = place();
  await open(url).status();
  await (await connection()).query("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT pg_current_xact_id()");
  let total = 0;
  /** How many rows and index entries the server read for one round. It reports them when a connection ends. */
  async function round() {
    const work = workload();
    const room = open(`${url}&application_name=${schema}`, work.handlers, {
      logger: pino({ enabled: false }),
    });
    await work.send(room, 200);
    await room.sendMany(Job, jobs(300));
    await room.drain();
    await room.close();
    const connected = () => sql("SELECT FROM pg_stat_activity WHERE application_name = $1", [schema]);
    await until("its connections have ended", async () => (await connected()).length === 0);
    const [{ read }] = await sql(
      `SELECT (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE schemaname = $1)
        + (SELECT sum(seq_tup_read) FROM pg_stat_user_tables WHERE schemaname = $1) AS read`,
      [schema],
    );
    return -total + (total = Number(read));
  }
  const reads = [];
  while (reads.length < 6) reads.push(await round());
  expect(Math.min(...reads.slice(-2))).toBeGreaterThan(1000);
  expect(Math.min(...reads.slice(-2))).toBeLessThan(Math.max(...reads.slice(0, 2)) * 1.5);
});

test("a send notifies the listeners of other connections", async () => {
  const { url } = place();
  const db = new Database(url);
  onTestFinished(() => db.close());
  let wakes = 0;
  db.notifications.listen("jobs", () => wakes++);
  await until("it listens", () => wakes === 1);
  await open(url).send(Job, { n: 1 });
  await until("it is woken", () => wakes === 2);
  expect(db.notifications.pollMs).toBe(500);
});

test("an idle worker's requests write nothing", async () => {
  const { url, schema, sql } = place();
  const room = open(url, [onJob(() => {})]);
  await room.drain();
  const cursors = () => sql(`SELECT version FROM ${schema}.cursors`);
  const before = await cursors();
  await room.drain();
  expect([before.length, await cursors()]).toEqual([1, before]);
});

test("a message that is deleted by hand does not hold its key", async () => {
  const { url, schema, sql } = place();
  const seen = [];
  const remove = () => sql(`DELETE FROM ${schema}.messages WHERE id IN (1, 2)`);
  const room = open(url, [onJob(({ n }) => (seen.push(n), remove()))]);
  await room.sendMany(
    Job,
    jobs(4, () => ({ key: "k" })),
  );
  await room.drain();
  expect(seen).toEqual([0, 2, 3]);
});

test("bodies that do not fit in one reply all arrive", async () => {
  const sizes = [];
  const room = open(place().url, [onJob(({ text }) => void sizes.push(text.length))]);
  await room.sendMany(
    Job,
    jobs(24, () => ({ text: "x".repeat(900_000) })),
  );
  await room.drain();
  expect(sizes).toEqual(Array(24).fill(900_000));
});

test("a worker that was blocked past its lease starts none of the messages that another has taken", async () => {
  const { url, queue } = place();
  await open(url).sendMany(Job, jobs(5));
  const transport = openPostgres(url, { log: pino({ enabled: false }), lease: 500 });
  onTestFinished(() => transport.close());
  const args = ["worker", "--drain", "--url", url, "--queue", queue];
  const handlers = ["--handlers", join(ROOT, "test/conformance/handlers")];
  const cwd = project();
  const [delivered, lost] = [[], []];
  await transport.consume(queue, {
    ...{ concurrency: 8, share: 8, parked: 0, stopping: new AbortController().signal },
    ...{ onRoom() {}, settled() {}, trouble() {}, fail() {} },
    deliver(delivery) {
      if (delivered.push(delivery) === 1) spawnSync(process.execPath, [CLI, ...args, ...handlers], { cwd });
    },
    lost: (delivery) => lost.push(delivery),
  });
  await until("it finds its lease gone", () => lost.length > 0);
  expect([delivered.length, lost.length]).toEqual([1, 1]);
  expect(await transport.depth(queue)).toMatchObject({ waiting: 0 });
});

test("a dead letter that is no longer valid text is listed as damaged, beside the others", async () => {
  const { url, schema, sql } = place();
  const room = open(url);
  await room.sendRaw(["é", "b", "c"].map((body) => ({ type: "JOB", body })));
  await open(url, [onJob(() => {})], { concurrency: 1 }).drain();
  await sql(`UPDATE ${schema}.letters SET json = '\\xff00' WHERE position = 2`);
  expect(await collect(room.deadLetters().list({}, { reveal: true }))).toMatchObject([
    { body: "é" },
    { cause: "damaged", bodyBase64: "/wA=" },
    { body: "c" },
  ]);
});

test("a statement that fails to serialize at the database's default level runs again at READ COMMITTED", async () => {
  const { url, schema, sql } = place();
  const options = "-c default_transaction_isolation=serializable";
  const room = open(url, [onJob(() => {})], { postgres: { options } });
  await room.sendRaw([{ type: "JOB", body: "not JSON" }]);
  await room.drain();
  await sql(`CREATE FUNCTION ${schema}.conflict() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      IF current_setting('transaction_isolation') = 'serializable' THEN RAISE serialization_failure; END IF;
      RETURN NULL;
    END $$;
    CREATE TRIGGER conflict AFTER INSERT ON ${schema}.messages EXECUTE FUNCTION ${schema}.conflict()`);
  expect(await room.deadLetters().replay({ all: true })).toMatchObject({ replayed: 1 });
  await room.send(Job, { n: 1 }, { id: "a", unique: 60_000 });
  expect(await room.status()).toMatchObject({ waiting: 2, dead: 0 });
});
