// Each scenario runs twice with the same producer: under that version's own Worker, and under postroom. Both must
// observe the same. docs/bullmq.md lists the differences, and the last tests here pin them down.
import { randomUUID } from "node:crypto";
import pino from "pino";
import { createPostroom, handler, message, PermanentError } from "postroom";
import { describe, expect, test, vi } from "vitest";
import { z } from "zod";
import { until } from "../support/wait.js";
import { range, SHARED_URL } from "./rig.js";
import { BULLMQ, connectionTo, openQueue, VERSIONS } from "./versions.js";

vi.setConfig({ maxConcurrency: 8 });

const Task = message("task", z.any());
const HOUR = 3_600_000;

/** A queue, a producer of `version`, and a worker of the given kind. A job with `fail` fails; one with `hold` waits. */
async function stage(version, kind, cleanUp) {
  const { FlowProducer, QueueEvents, Worker } = BULLMQ[version];
  const name = `q${randomUUID()}`;
  const connection = connectionTo();
  const queue = await openQueue(version, name, cleanUp);
  const seen = [];
  let release;
  const released = new Promise((resolve) => (release = resolve));
  const handle = async (data) => {
    seen.push(data);
    if (data?.hold) await released;
    if (data?.fail) throw new PermanentError("It broke.");
  };
  const own = async (client) => {
    cleanUp(() => client.close());
    await client.waitUntilReady();
    return client;
  };
  const counts = async () => {
    const all = Object.entries(await queue.getJobCounts());
    return Object.fromEntries(all.filter(([state, count]) => count > 0 && state !== "completed"));
  };
  const noneActive = () => until("no job is active", async () => (await queue.getActiveCount()) === 0);
  const ran = async (count) => void (await until(`${count} jobs have run`, () => seen.length >= count));
  return {
    queue,
    seen,
    release,
    ran,
    noneActive,
    add: (data, options) => queue.add("task", data, options),
    events: () => own(new QueueEvents(name, { connection, lastEventId: "0" })),
    async flow(tree) {
      const node = ({ children, ...job }) => ({
        name: "task",
        queueName: name,
        ...job,
        children: children?.map(node),
      });
      return (await own(new FlowProducer({ connection }))).add(node(tree));
    },
    async work(concurrency = 1) {
      if (kind === "plain") {
        const worker = new Worker(name, (job) => handle(job.data), { connection, concurrency });
        // BullMQ 4 reports its own closing as an error.
        worker.on("error", () => {});
        cleanUp(() => worker.close(true));
      } else {
        const handlers = [handler(Task, { name: "run", handle })];
        const logger = pino({ level: "silent" });
        const room = createPostroom({ url: SHARED_URL, queue: name, handlers, concurrency, logger });
        cleanUp(() => room.close());
        await room.work();
      }
      cleanUp(() => release());
    },
    /** What has run and what is left, once `count` jobs have ended. */
    async outcome(count) {
      await ran(count);
      await noneActive();
      return { seen, left: await counts() };
    },
    /** When the next job of a repeat is due, and what it carries. */
    async nextRun() {
      await ran(1);
      await noneActive();
      const [job] = await queue.getDelayed();
      const { repeat, priority, removeOnFail } = job.opts;
      const at = Number(job.id.split(":").at(-1));
      return { at, id: job.id, name: job.name, data: job.data, count: repeat.count, priority, removeOnFail };
    },
  };
}

/** Adds the jobs before the worker starts, and expects `runs` of them to run. */
const backlog =
  (jobs, runs = jobs.length) =>
  async ({ add, work, outcome }) => {
    for (const [data, options] of jobs) await add(data, options);
    await work();
    return outcome(runs);
  };

const failingChild =
  (option, runs, failed) =>
  async ({ flow, work, outcome, queue }) => {
    await flow({ data: "parent", children: [{ data: { fail: true }, opts: { [option]: true } }] });
    await work();
    await until("the failures are stored", async () => (await queue.getFailedCount()) === failed);
    return outcome(runs);
  };

/** Promotes the first job of a repeat, so that the second one's time is computed from the first one's. */
const secondRun = (start) => async (given) => {
  await start(given);
  await (await given.queue.getDelayed())[0].promote();
  await given.work();
  return given.nextRun();
};

const START = Date.UTC(2090, 0, 30, 5);
const OPTIONS = { priority: 4, removeOnFail: 9 };
const SCHEDULES = [
  { pattern: "30 2 * * *", tz: "America/New_York" },
  { pattern: "0 0 L * *", utc: true },
  // The cron parsers of BullMQ 5 and 6 disagree on these, or one of them refuses them.
  { pattern: "0 0 1-31 * 5" },
  { pattern: "0 0 */2 * 1" },
  { pattern: "0 6 * * 0-7" },
  { pattern: "0 8-12,12-16 * * *" },
];

const EVERY_VERSION = {
  "jobs run in the order added": backlog(range(10).map((n) => [n])),
  "lifo reverses the order": backlog(range(4).map((n) => [n, { lifo: true }])),
  "priorities order the jobs": backlog([7, 2, 0, 4, 2].map((priority, n) => [n, { priority }])),
  "any JSON is data": backlog(
    [undefined, null, "", 0, false, [], { text: "\u0000é😀" }].map((data) => [data]),
  ),
  "data that looks like an envelope stays whole": backlog([
    [{ type: "other", data: 1 }],
    [{ type: "x", payload: {} }],
  ]),
  "a jobId refuses a repeat while its job waits": backlog(
    [[1, { jobId: "é 1" }], [2, { jobId: "é 1" }], [3]],
    2,
  ),
  "removeOnFail trims failed jobs": backlog(
    range(3).map(() => [{ fail: true }, { removeOnFail: { count: 1 } }]),
  ),
  "delayed jobs run when due, and a parked one stays": backlog(
    [
      [1, { delay: 20 }],
      [2, { delay: 1e14 }],
    ],
    1,
  ),

  async "removeOnComplete keeps completed jobs"(given) {
    await backlog(range(5).map((n) => [n, { removeOnComplete: 2 }]))(given);
    return given.queue.getCompletedCount();
  },
  async "a delayed job can be promoted"({ add, work, outcome }) {
    await work();
    await (await add(1, { delay: HOUR })).promote();
    return outcome(1);
  },
  async "events tell each job's story"({ add, events, work }) {
    await add(1);
    await add({ fail: true });
    const [listener, heard] = [await events(), { 1: [], 2: [] }];
    for (const event of ["added", "waiting", "active", "completed", "failed"]) {
      listener.on(event, ({ jobId }) => heard[jobId].push(event));
    }
    await work();
    await until("the failure is heard", () => heard[2].includes("failed") && heard[1].includes("completed"));
    // The listener may have read the first events before it was asked for them.
    return Object.values(heard).map((story) => story.slice(-2));
  },
  async "waitUntilFinished gives the error"({ add, events, work }) {
    const [listener, job] = [await events(), await add({ fail: true })];
    await work();
    return job.waitUntilFinished(listener).catch((error) => error.message.includes("It broke."));
  },
  async "a failed job can be edited and retried"({ add, work, outcome }) {
    const job = await add({ fail: true });
    await work();
    await outcome(1);
    await job.updateData("fixed");
    await job.retry();
    return outcome(2);
  },
  async "dashboards count the worker"({ work, queue }) {
    await work();
    return until("it is listed", async () => (await queue.getWorkers()).length);
  },
  async "a pause holds jobs until the resume"({ add, queue, work, outcome }) {
    await add(1);
    await queue.pause();
    await work();
    await add(2);
    await queue.resume();
    return outcome(2);
  },
  async "a flow runs its parent last"({ flow, work, outcome }) {
    await flow({ data: "root", children: [{ data: "branch", children: [{ data: "leaf" }] }] });
    await work();
    return outcome(3);
  },
  async "a flow's parent outlives a pause"({ add, flow, queue, work, ran, release, noneActive, outcome }) {
    await flow({ data: "parent", children: [{ data: { hold: true } }] });
    await work();
    await ran(1);
    await queue.pause();
    await add("other");
    release();
    await noneActive();
    await queue.resume();
    return outcome(3);
  },
  "a failed child keeps its parent waiting": failingChild("none", 1, 1),
  "failParentOnFailure fails the parent": failingChild("failParentOnFailure", 1, 2),
  "removeDependencyOnFailure runs the parent": failingChild("removeDependencyOnFailure", 2, 1),
};

const UNTIL_5 = {
  "repeat keeps its data up to its limit": backlog([[{ tenant: 7 }, { repeat: { every: 60, limit: 3 } }]], 3),
  "repeat with a jobId keeps its options": secondRun(({ add }) =>
    add({ tenant: 7 }, { ...OPTIONS, jobId: "own", repeat: { pattern: "0 4 * * *", startDate: START } }),
  ),
  "repeat with the old name cron": secondRun(({ add }) => add(1, { repeat: { cron: "0 4 1 1 *" } })),
  "repeat every year": secondRun(({ add }) => add(1, { repeat: { every: 8760 * HOUR } })),
  async "repeat that starts immediately does not run again at the next start"(given) {
    const job = ["tick", { repeat: { every: 8760 * HOUR, immediately: true } }];
    await backlog([job])(given);
    await given.add(...job);
    await given.add("last");
    await until("the last has run", () => given.seen.includes("last"));
    return given.outcome(2);
  },
  async "repeat can be removed after it has run"(given) {
    const repeat = { pattern: "0 4 * * *", startDate: START };
    await secondRun(({ add }) => add(1, { repeat }))(given);
    await given.queue.removeRepeatable("task", repeat);
    return given.outcome(1);
  },
  ...Object.fromEntries(
    SCHEDULES.map((repeat) => [
      `repeat at ${JSON.stringify(repeat)}`,
      secondRun(({ add }) => add({ tenant: 7 }, { repeat: { ...repeat, startDate: START } })),
    ]),
  ),
};

const scheduler =
  (repeat, data) =>
  ({ queue }) =>
    queue.upsertJobScheduler("a:b:1:c:2", repeat, { name: "task", data, opts: OPTIONS });

const FROM_5 = {
  "ignoreDependencyOnFailure runs the parent": failingChild("ignoreDependencyOnFailure", 2, 1),
  "continueParentOnFailure runs the parent": failingChild("continueParentOnFailure", 2, 1),
  async "deduplication ends with its job"(given) {
    const options = { deduplication: { id: "d" } };
    await backlog(
      [
        [1, options],
        [2, options],
      ],
      1,
    )(given);
    await given.add(3, options);
    return given.outcome(2);
  },
  async "a scheduler outlives failures up to its limit"(given) {
    await scheduler({ every: 60, limit: 3 }, { fail: true })(given);
    await given.work();
    return given.outcome(3);
  },
  "a scheduler with an interval": secondRun(scheduler({ every: HOUR, startDate: START }, { tenant: 7 })),
  ...Object.fromEntries(
    SCHEDULES.map((repeat) => [
      `a scheduler at ${JSON.stringify(repeat)}`,
      async (given) => {
        const start = scheduler({ ...repeat, startDate: START }, { tenant: 7 });
        const refusal = await start(given).then(
          () => undefined,
          (error) => error.message,
        );
        return refusal ?? secondRun(() => {})(given);
      },
    ]),
  ),
};

describe.each(VERSIONS)("beside BullMQ %i", (version) => {
  const both = (scenario, cleanUp) =>
    Promise.all(["plain", "postroom"].map(async (kind) => scenario(await stage(version, kind, cleanUp))));

  const scenarios = { ...EVERY_VERSION, ...(version <= 5 && UNTIL_5), ...(version >= 5 && FROM_5) };
  for (const [name, scenario] of Object.entries(scenarios)) {
    test.concurrent(name, async ({ onTestFinished }) => {
      const [plain, ours] = await both(scenario, onTestFinished);
      expect(plain).toBeDefined();
      expect(ours).toEqual(plain);
    });
  }

  test.concurrent("a completed job frees its jobId, unless it is kept", async ({ onTestFinished }) => {
    const addTwice = (options) => async (given) => {
      await backlog([["first", { jobId: "once", ...options }]])(given);
      await given.add("again", { jobId: "once", ...options });
      await given.add("last");
      return until("the last has run", () => given.seen.includes("last") && given.seen);
    };
    const [refused, repeated] = [
      ["first", "last"],
      ["first", "again", "last"],
    ];
    expect(await both(addTwice({}), onTestFinished)).toEqual([refused, repeated]);
    expect(await both(addTwice({ removeOnComplete: { age: 600 } }), onTestFinished)).toEqual([
      refused,
      refused,
    ]);
  });
});
