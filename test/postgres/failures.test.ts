// Each failure is brought about on a server of this file's own.
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync, renameSync, symlinkSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import pg from "pg";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { withPgClient } from "../../src/databases/drivers.js";
import { Database } from "../../src/transports/postgres/database.js";
import { sql, startPostgres } from "../brokers/postgres.js";
import { startProxy } from "../conformance/proxy.js";
import { Job, onJob, readiness } from "../conformance/scene.js";
import { project, runCli } from "../support/cli.js";
import { gate, until } from "../support/wait.js";
import { changed, open, place, workload } from "./rig.js";

let server;
let certificate;
const undo = [];

beforeAll(async () => {
  const dir = project({}, (step) => undo.push(step));
  const key = join(dir, "key.pem");
  certificate = join(dir, "certificate.pem");
  const request =
    "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=DNS:localhost";
  execFileSync("openssl", [...request.split(" "), "-keyout", key, "-out", certificate], { stdio: "ignore" });
  server = await startPostgres({
    config: ["ssl = on", "ssl_key_file = '../key'", "ssl_cert_file = '../certificate'", "autovacuum = off"],
    files: { key: readFileSync(key), certificate: readFileSync(certificate) },
  });
  undo.push(server.close);
});
afterAll(() => Promise.all(undo.map((step) => step())));

const fresh = () => place(onTestFinished, server.url);
const withOptions = (url, options) => `${url}&options=${encodeURIComponent(options)}`;
const untilReady = (worker, status) =>
  until(`readiness is ${status}`, async () => (await readiness(worker)) === status);
const reachable = (room) => until("it answers", () => room.status().catch(() => false));
const killConnections = () =>
  sql(
    server.url,
    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'postroom'",
  );

test.each([
  ["password", { password: "hunter2" }, /password authentication failed.*Check the user name and password/],
  ["(empty) password", { password: "" }, /The server wants a password/],
  ["database", { pathname: "/missing" }, /"missing" does not exist.*Check the database name/],
  ["certificate", { search: "sslmode=require" }, /self.signed certificate.*sslrootcert/],
])("a wrong %s ends start-up, and the error says so", async (_, parts, message) => {
  const cwd = project({
    "handlers/job.mjs": readFileSync(new URL("../conformance/handlers/job.mjs", import.meta.url)),
  });
  const env = { POSTROOM_LOG_LEVEL: "debug" };
  const { status, stderr } = await runCli(["worker", "--url", changed(server.url, parts)], { cwd, env });
  expect({ status, stderr }).toMatchObject({ status: 2, stderr: expect.stringMatching(message) });
  expect(stderr).not.toMatch(/hunter2|postroom-tests/);
});

test("TLS works with the certificate's authority, and only for the host that it names", async () => {
  const url = `${fresh().url}&sslmode=verify-full&sslrootcert=${encodeURIComponent(certificate)}`;
  await expect(open(url).status()).rejects.toThrow(/certificate.*Check the host name/);
  const work = workload();
  const room = open(changed(url, { hostname: "localhost" }), work.handlers);
  await room.work();
  await work.send(room, 20);
  await work.expectDone(room);
});

test("the postgres option reaches the pool", async () => {
  const { password } = new URL(server.url);
  const postgres = { password: async () => password, application_name: "billing", max: 1 };
  const room = open(changed(fresh().url, { password: "" }), [], { postgres });
  await Promise.all([room.status(), room.status(), room.send(Job, { n: 1 })]);
  expect(
    await sql(server.url, "SELECT FROM pg_stat_activity WHERE application_name = 'billing'"),
  ).toHaveLength(1);
});

test.each(["SIGINT", "SIGKILL"])(
  "work goes on after a restart by %s, and nothing runs twice",
  async (signal) => {
    const [reached, restarted] = [gate(), gate()];
    const work = workload(({ n }) => n >= 100 && (reached.open(), restarted.opened));
    const room = open(fresh().url, work.handlers);
    await work.send(room, 300);
    const worker = await room.work({ port: 0 });
    await reached.opened;
    await server.stop(signal);
    restarted.open();
    await untilReady(worker, 503).finally(server.start);
    await untilReady(worker, 200);
    await work.expectDone(room);
    expect(work.journal.filter(({ event }) => event === "end")).toHaveLength(300);
  },
);

test("connections that are killed again and again lose and repeat nothing, and LISTEN comes back", async () => {
  const { url, sql } = fresh();
  const work = workload(({ n }) => n % 100 === 50 && killConnections());
  const rooms = [open(url, work.handlers), open(url, work.handlers)];
  await work.send(rooms[0], 400);
  await Promise.all(rooms.map((room) => room.work()));
  await work.expectDone(rooms[0]);
  expect(work.journal.filter(({ event }) => event === "end")).toHaveLength(400);
  const listening = () => sql("SELECT FROM pg_stat_activity WHERE query LIKE 'LISTEN%'");
  await until("both listen", async () => (await listening()).length === 2);
});

test("a server that falls silent fails a send, and the worker reconnects", async () => {
  const proxy = await startProxy(server.port);
  onTestFinished(() => proxy.close());
  const work = workload();
  const room = open(changed(fresh().url, { port: proxy.port }), work.handlers);
  await room.work();
  await work.send(room, 10);
  await work.expectDone(room);
  proxy.silence();
  await expect(room.send(Job, { n: -1 })).rejects.toThrow(/no answer|timeout/);
  proxy.restore();
  await reachable(room);
  await work.send(room, 10);
  await work.expectDone(room);
});

test("a statement_timeout behind a lock is reported, and work goes on once the lock is gone", async () => {
  const { url, schema } = fresh();
  const work = workload();
  await work.send(open(url), 100);
  const room = open(withOptions(url, "-c statement_timeout=300"), work.handlers);
  const blocker = new pg.Client(server.url);
  await blocker.connect();
  onTestFinished(() => blocker.end());
  await blocker.query(`BEGIN; LOCK ${schema}.messages`);
  await room.work();
  await expect(room.send(Job, { n: -1 })).rejects.toThrow(/statement timeout/);
  await room.logged(/raise statement_timeout/);
  await blocker.query("ROLLBACK");
  await work.expectDone(room);
});

test("a worker whose claims outlast statement_timeout takes smaller ones", async () => {
  const { url, schema, sql } = fresh();
  const work = workload();
  await work.send(open(url), 200);
  await sql(`CREATE FUNCTION ${schema}.slow() RETURNS trigger LANGUAGE plpgsql AS
      'BEGIN PERFORM pg_sleep(CASE WHEN cardinality(NEW.ids) > 5 THEN 60 ELSE 0 END); RETURN NEW; END';
    CREATE TRIGGER slow BEFORE INSERT ON ${schema}.claims FOR EACH ROW EXECUTE FUNCTION ${schema}.slow()`);
  const room = open(withOptions(url, "-c statement_timeout=300"), work.handlers, { concurrency: 8 });
  await room.work();
  await work.expectDone(room);
});

test("no transaction is open while a handler runs or dead letters are read", async () => {
  const { url, sql } = fresh();
  const inTransaction = () => sql("SELECT FROM pg_stat_activity WHERE state LIKE 'idle in transaction%'");
  const found = [];
  const look = async () => void found.push(await inTransaction());
  const room = open(withOptions(url, "-c idle_in_transaction_session_timeout=100"), [onJob(look)]);
  await room.sendRaw([{ type: "JOB", body: '{"n":1}' }, { body: "{" }]);
  await room.drain();
  for await (const letter of room.deadLetters().list({})) await look(letter);
  expect(found).toEqual([[], []]);
});

test("a transaction that idle_in_transaction_session_timeout ends, as in a replay, runs again", async () => {
  const db = new Database(withOptions(fresh().url, "-c idle_in_transaction_session_timeout=500"));
  onTestFinished(() => db.close());
  const sessions = [];
  await db.transaction(async (session) => {
    const [[pid]] = await session.query("SELECT pg_backend_pid()");
    if (sessions.push(pid) > 1) return;
    const alive = () => sql(server.url, "SELECT FROM pg_stat_activity WHERE pid = $1", [pid]);
    await until("the server has ended it", async () => (await alive()).length === 0);
  });
  expect(new Set(sessions).size).toBe(2);
});

// Only Linux has /dev/full, on which every write fails as on a full disk.
test.runIf(existsSync("/dev/full"))(
  "on a full disk sends reject and workers wait, and both recover",
  async () => {
    const { url, schema, sql } = fresh();
    async function fill(emptyTable) {
      const [{ path }] = await sql(
        "SELECT current_setting('data_directory') || '/' || pg_relation_filepath($1) AS path",
        [`${schema}.${emptyTable}`],
      );
      await server.stop();
      renameSync(path, `${path}.kept`);
      symlinkSync("/dev/full", path);
      await server.start();
      // A process of the server keeps a file open once it has used it.
      return async () => (renameSync(`${path}.kept`, path), await killConnections());
    }
    const work = workload();
    const room = open(url, work.handlers);
    await room.status();
    let free = await fill("messages");
    await expect(room.send(Job, { n: -1 })).rejects.toThrow(/No space left on device.*disk is full/);
    await free();
    await reachable(room);
    await work.send(room, 100);

    free = await fill("timers");
    const worker = await room.work({ port: 0 });
    await room.logged(/disk is full/);
    expect(await readiness(worker)).toBe(503);
    await free();
    await work.expectDone(room);
  },
);

test("a worker leaves a read-only standby for the primary, and follows a failover", async () => {
  const { url, schema } = fresh();
  const [reached, promoted] = [gate(), gate()];
  const work = workload(({ n }) => n >= 100 && (reached.open(), promoted.opened));
  await work.send(open(url), 200);
  const standby = await startPostgres({ standbyOf: server.url, config: ["ssl = off"] });
  onTestFinished(async () => void (await standby.close(), await server.start()));

  const onlyStandby = open(changed(url, { port: standby.port }), work.handlers);
  await expect(onlyStandby.send(Job, { n: -1 })).rejects.toThrow(/read-only standby/);
  expect(await onlyStandby.status()).toMatchObject({ waiting: 200, dead: 0 });
  await onlyStandby.work();
  await onlyStandby.logged(/read-only standby/);

  const both = open(url.replace("@", `@127.0.0.1:${standby.port},`), work.handlers);
  await work.send(both, 100);
  await both.work();
  await reached.opened;
  // A primary that shuts down in good order first sends all of its log.
  await server.stop();
  await sql(standby.url, "SELECT pg_promote()");
  promoted.open();
  await work.expectDone(both);
  await work.send(onlyStandby, 100);
  await work.expectDone(onlyStandby);
  expect(await sql(standby.url, `SELECT FROM ${schema}.messages`)).toEqual([]);
});

test("a connection that is killed in the packet that accepts it does not end the process", async () => {
  const packet = (type: string, body: string) => {
    const head = Buffer.from(`${type}\0\0\0\0`);
    head.writeInt32BE(body.length + 4, 1);
    return Buffer.concat([head, Buffer.from(body)]);
  };
  const reply = [packet("R", "\0\0\0\0"), packet("Z", "I"), packet("E", "SFATAL\0C57P01\0Mterminating\0\0")];
  const killer = createServer((socket) =>
    socket.on("error", () => {}).once("data", () => socket.end(Buffer.concat(reply))),
  );
  await once(killer.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void killer.close());
  const url = `postgres://app@127.0.0.1:${killer.address().port}/app`;

  // An uncaught error fails the whole run.
  await expect(open(url).send(Job, { n: 0 })).rejects.toThrow(/PostgreSQL/);
  const pool = new pg.Pool({ connectionString: url }).on("error", () => {});
  onTestFinished(() => pool.end());
  await expect(withPgClient(pool, (client) => client.query("SELECT 1"))).rejects.toThrow(/connection error/);
});
