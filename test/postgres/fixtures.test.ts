import { readFileSync } from "node:fs";
import pg from "pg";
import { expect, onTestFinished, test } from "vitest";
import { insertStatement } from "../../src/transports/postgres/rows.js";
import { dumpPostgres, passTime, restorePostgres } from "../../tools/fixtures/dump-postgres.js";
import { sql, startPostgres } from "../brokers/postgres.js";
import { expectToResume, RELEASES } from "../compatibility/releases.js";
import { Job, onJob } from "../conformance/scene.js";
import { startNode } from "../support/cli.js";
import { gate } from "../support/wait.js";
import { open, workload } from "./rig.js";

const DAY = 86_400_000;

async function ownServer() {
  const server = await startPostgres();
  onTestFinished(server.close);
  return server.url;
}

// 1.0.0 had no PostgreSQL transport.
test.each(RELEASES.filter(({ version }) => version !== "1.0.0"))(
  "the tables that $version wrote are listed, handled, retried and replayed as they were then",
  async (release) => {
    const url = await ownServer();
    await restorePostgres(url, readFileSync(release.path("postgres.sql"), "utf8"), DAY);
    await expectToResume(release, "postgres", url);

    // The program's own month does not pass for the server.
    await passTime(url, 30 * DAY);
    const { stdout } = await startNode([release.path("program.mjs"), "resume", url, release.queue]).ended;
    expect(JSON.parse(stdout).handled.steps.map(({ id }) => id)).toContain("delayed");
  },
);

test("a dump goes on where it stood, on a server with lower transaction ids and on one with higher", async () => {
  const [source, target] = await Promise.all([ownServer(), ownServer()]);
  const useIds = (url, count) =>
    sql(url, `DO 'BEGIN FOR n IN 1..${count} LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; END'`);
  await useIds(source, 200);

  // Some are admitted and some not, one is delayed, and one commits behind the cursor.
  const before = workload();
  const started = gate();
  const hold = onJob((_, { signal }) => (started.open(), new Promise((end) => (signal.onabort = end))));
  const room = open(source, [hold], { concurrency: 4 });
  await room.send(Job, { n: -1 }, { delay: DAY / 2 });
  const late = new pg.Client(source);
  await late.connect();
  await late.query("BEGIN");
  const record = { type: "JOB", key: null, headers: [], body: '{"n":-2}' };
  await late.query(insertStatement("postroom", [{ queue: "jobs", record }]));
  await before.send(room, 100);
  const worker = await room.work({ grace: 0 });
  await started.opened;
  await worker.stop();
  await late.query("COMMIT").finally(() => late.end());
  const dump = await dumpPostgres(source);

  for (const usedIds of [0, 5000]) {
    await sql(target, "DROP SCHEMA IF EXISTS postroom CASCADE");
    await useIds(target, usedIds);
    await restorePostgres(target, dump, DAY);
    // The server's own ids reach those of the dump while its messages still wait.
    const work = workload(({ n }) => n < 40 && useIds(target, 10));
    work.sent.push(...before.sent);
    const restored = open(target, work.handlers, { concurrency: 4 });
    await work.send(restored, 50);
    expect(await restored.drain()).toMatchObject({ handled: 152 });
    await work.expectDone(restored);
    await restored.close();
  }
});
