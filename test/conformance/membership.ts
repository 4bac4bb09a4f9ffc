import { setTimeout as sleep } from "node:timers/promises";
import { RetryLaterError } from "postroom";
import { expect } from "vitest";
import { until } from "../support/wait.js";
import type { Case } from "./cases.js";
import { ascending, expectKeyOrder, Job, jobs, letters, onJob, range, settled, warmUp } from "./scene.js";

/** Starts two workers, and returns once both have had work. `handle` gets the jobs sent after that. */
async function twoWorkers({ open, lease }, handle) {
  const atWork = new Set();
  const rooms = range(2).map((worker) =>
    open(
      [onJob((job, ctx) => (job.n < 0 ? (atWork.add(worker), sleep(job.ms)) : handle(job, ctx, worker)))],
      {
        lease,
        concurrency: 4,
      },
    ),
  );
  await Promise.all(rooms.map((room) => room.work()));
  await warmUp(rooms[0], () => atWork.size === 2);
  return rooms[0];
}

/** One worker starts on 200 slow messages, a second joins, and the first leaves. */
async function handOver({ open, lease }) {
  const journal = [];
  const [first, second] = range(2).map((worker) => {
    async function handle({ n }) {
      journal.push({ event: "start", n, worker });
      await sleep(second.hasJoined ? 20 : 400);
      journal.push({ event: "end", n, worker });
    }
    return { room: open([onJob(handle)], { lease, concurrency: 4 }), hasJoined: false };
  });
  const sent = jobs(200, (n) => ({ key: `k${n % 20}` }));
  await first.room.sendMany(Job, sent);
  const leaving = await first.room.work();
  await until("the first is under way", () => journal.length > 4);
  await second.room.work();
  await until("the second has work", () => journal.some(({ worker }) => worker === 1));
  second.hasJoined = true;
  await leaving.stop();
  await settled(second.room);
  expect(await letters(second.room)).toEqual([]);
  return { journal, sent };
}

export function membership(it: Case) {
  it("a handler or a back-off that outlasts the lease causes no second run", async (given) => {
    const long = given.lease * 2.5;
    const calls = [];
    const room = await twoWorkers(given, async ({ n }, { attempt, signal }) => {
      calls.push(`${n}.${attempt}`);
      if (n === 0) await sleep(long, undefined, { signal });
      if (n === 1 && attempt === 1) throw new RetryLaterError(long);
    });
    await room.sendMany(
      Job,
      jobs(2, (n) => ({ key: `k${n}` })),
    );
    await settled(room);
    expect(calls.sort()).toEqual(["0.1", "1.1", "1.2"]);
  });

  it("competing workers share the work, and lose and repeat nothing", async (given) => {
    const handled = [[], []];
    const room = await twoWorkers(given, ({ n }, _, worker) => (handled[worker].push(n), sleep(10)));
    await room.sendMany(
      Job,
      jobs(400, (n) => (n % 2 ? { key: `k${n % 40}` } : {})),
    );
    await settled(room);
    expect(ascending(handled.flat())).toEqual(range(400));
    expect(Math.min(handled[0].length, handled[1].length)).toBeGreaterThan(0);
  });

  it("a worker that joins and one that leaves lose nothing and keep every key's order", async (given) => {
    const { journal, sent } = await handOver(given);
    expectKeyOrder(journal, sent);
  });

  it(
    "a worker that joins and one that leaves repeat nothing",
    async (given) => {
      const { journal } = await handOver(given);
      expect(ascending(journal.filter(({ event }) => event === "start").map(({ n }) => n))).toEqual(
        range(200),
      );
    },
    { ability: "no repeats" },
  );
}
