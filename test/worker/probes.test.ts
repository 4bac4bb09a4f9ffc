import { DatabaseSync } from "@photostructure/sqlite";
import { pino } from "pino";
import { action, PermanentError, rules } from "postroom";
import { describe, expect, it, vi } from "vitest";
import { Health } from "../../src/worker/health.js";
import { gate, until } from "../support/wait.js";
import { handlersFile, Job, jobs, onJob, probe, PROBES, rig, scrape, settled } from "./rig.js";

const answers = (worker, path, status) =>
  until(`${path} answers ${status}`, async () => (await probe(worker, path)).status === status);

describe.concurrent("health", () => {
  it("the command serves its probes on the port that it logs", async ({ onTestFinished }) => {
    const files = handlersFile(`export const run = handler(Job, { name: "run", handle() {} });`);
    const run = rig(files, onTestFinished).start("--port", "0", "--host", "127.0.0.1");
    const [, port] = await until("it has started", () => /"port":(\d+)/.exec(run.stderr));
    for (const path of ["/healthz", "/readyz?verbose"]) {
      expect(await probe({ port }, path)).toEqual({ status: 200, text: '{"ok":true,"problems":[]}\n' });
    }
    expect(await scrape({ port })).toMatchObject({ postroom_ready: 1 });
    expect(await probe({ port }, "/")).toMatchObject({
      status: 404,
      text: expect.stringContaining("/metrics"),
    });
  });

  /** A worker that cannot store an outcome, since another program holds the write lock. */
  async function locked(lease, cleanUp) {
    const { open, path, logged } = rig({}, cleanUp);
    const [started, hold] = [gate(), gate()];
    const room = open([onJob(() => (started.open(), hold.opened))], { lease });
    await room.send(Job, { n: 0 });
    const worker = await room.work({ ...PROBES, grace: 0 });
    await started.opened;
    const tool = new DatabaseSync(path);
    cleanUp(() => tool.close());
    tool.exec("BEGIN IMMEDIATE");
    hold.open();
    return { room, worker, logged, unlock: () => tool.exec("ROLLBACK") };
  }

  it("a worker in trouble is not ready but alive, and says when it has recovered", async ({
    onTestFinished,
  }) => {
    const { worker, logged, unlock } = await locked(20_000, onTestFinished);
    await answers(worker, "/readyz", 503);
    expect(JSON.parse((await probe(worker, "/readyz")).text).problems).toContain(
      "connection (queue default)",
    );
    expect(await probe(worker, "/healthz")).toMatchObject({ status: 200 });
    expect(await scrape(worker)).toMatchObject({ postroom_ready: 0 });
    unlock();
    await answers(worker, "/readyz", 200);
    expect(logged(/connection/).map(({ msg }) => msg)).toEqual([
      "Trouble with connection; trying again",
      "Recovered: connection",
    ]);
  });

  it("one that keeps failing while its broker answers turns unhealthy and ends, and loses nothing", async ({
    onTestFinished,
  }) => {
    const { room, worker, unlock } = await locked(500, onTestFinished);
    const ending = worker.done.catch((error) => error.message);
    await answers(worker, "/healthz", 503);
    expect(await ending).toMatch(/connection .* although the broker answers/);
    unlock();
    expect(await room.drain()).toMatchObject({ handled: 1 });
  });
});

it("outcomes that await the broker make a worker unready only once the same ones have waited long", ({
  onTestFinished,
}) => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const health = new Health(pino({ level: "silent" }), 1000);
  health.phase = "working";
  const readyAfter = (...settling) => (
    vi.advanceTimersByTime(1000),
    health.sample(settling),
    health.readiness().ok
  );
  const [stuck, other] = [{}, {}];
  expect([readyAfter(), readyAfter({}), readyAfter(stuck), readyAfter(stuck, other), readyAfter()]).toEqual([
    true,
    true,
    true,
    false,
    true,
  ]);
});

describe("metrics", () => {
  it("count outcomes, retries and steps, and show what runs, waits and is dead", async () => {
    const hold = gate();
    const handle = ({ n }, { attempt }) => {
      if (n === 1 && attempt < 3) throw new Error("Not yet.");
      if (n === 2) throw new PermanentError("Never.");
      return n === 3 && hold.opened;
    };
    const room = rig().open([onJob(handle)], { onUnknown: "ignore" });
    const worker = await room.work({ ...PROBES, grace: 0 });
    const messages = (labels) => `postroom_messages_total{queue="default",${labels}}`;
    expect(await scrape(worker)).toMatchObject({ [messages('type="JOB",outcome="handled",reason=""')]: 0 });

    await room.sendMany(Job, jobs(3));
    await room.sendRaw([
      { type: "JOB", body: "{}" },
      { type: "JOB", body: "{" },
      { type: "OTHER", body: "{}" },
    ]);
    await settled(room);
    await room.sendMany(Job, [
      { n: 3, key: "k" },
      { n: 4, key: "k" },
    ]);
    await until("one runs", async () => (await scrape(worker))['postroom_in_flight{queue="default"}']);
    expect(await scrape(worker)).toMatchObject({
      [messages('type="JOB",outcome="handled",reason=""')]: 2,
      [messages('type="JOB",outcome="dead",reason="rejected"')]: 1,
      [messages('type="JOB",outcome="dead",reason="invalid"')]: 1,
      [messages('type="JOB",outcome="dead",reason="malformed"')]: 1,
      [messages('type="(unknown)",outcome="ignored",reason="unknown-type"')]: 1,
      'postroom_retries_total{queue="default",type="JOB"}': 2,
      'postroom_step_duration_seconds_count{step="run",result="succeeded"}': 2,
      'postroom_step_duration_seconds_count{step="run",result="failed"}': 3,
      'postroom_in_flight{queue="default"}': 1,
      'postroom_queue_depth{queue="default"}': 2,
      'postroom_queue_delayed{queue="default"}': 0,
      'postroom_queue_oldest_age_seconds{queue="default"}': expect.any(Number),
      'postroom_dead_letters{queue="default"}': 3,
    });
  });

  it("gain no series from type names that arrive, from their spelling, or from rules", async () => {
    const many = jobs(200).map(({ n }) => ({ id: n, when: { n }, then: "note" }));
    const room = rig().open([
      action(Job, { name: "note", handle() {} }),
      rules({ group: "notes", type: "JOB", rules: many }),
    ]);
    const worker = await room.work(PROBES);
    async function seriesAfter(some) {
      await room.sendMany(Job, some);
      await room.sendRaw(
        some.flatMap(({ n }) => [
          { type: `T${n}`, body: "{}" },
          { type: `U${n}`, body: "{" },
        ]),
      );
      await room.sendRaw(some.map(({ n }) => ({ type: ["JOB", "job", "Job"][n % 3], body: "{}" })));
      await settled(room);
      return Object.keys(await scrape(worker))
        .filter((name) => !name.includes("oldest"))
        .sort();
    }
    const few = await seriesAfter(jobs(1));
    expect(few).toContain('postroom_step_duration_seconds_count{step="notes",result="succeeded"}');
    expect(await seriesAfter(jobs(200))).toEqual(few);
  });

  it("of two workers in one process are kept apart", async () => {
    const room = rig().open([onJob(() => {})]);
    const [a, b] = [
      await room.work({ ...PROBES, queues: ["a"] }),
      await room.work({ ...PROBES, queues: ["b"] }),
    ];
    expect(Object.keys(await scrape(a)).filter((name) => name.includes('"b"'))).toEqual([]);
    expect(await scrape(b)).toMatchObject({ 'postroom_queue_depth{queue="b"}': 0 });
  });
});

it("trouble that ends only because the worker stops is not logged as a recovery", () => {
  const lines = [];
  const health = new Health(pino({}, { write: (line) => lines.push(JSON.parse(line).msg) }), 1000);
  health.trouble("default", "connection", new Error("Refused."));
  health.phase = "stopping";
  health.trouble("default", "connection");
  expect(lines).toEqual(["Trouble with connection; trying again"]);
});
