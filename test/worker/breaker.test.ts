import { action, handler, listener, message, PermanentError, rules, spec, validator } from "postroom";
import { expect, it } from "vitest";
import { z } from "zod";
import { until } from "../support/wait.js";
import { Job, jobs, onJob, PROBES, rig, scrape, settled } from "./rig.js";

const fail = (): never => {
  throw new Error("The database is away.");
};

it("opens after that many different messages, probes with another each time, and closes on a success", async () => {
  const { open, logged } = rig();
  const calls = [];
  let isUp = false;
  const handle = ({ n }, { attempt }) => (calls.push({ n, attempt, at: performance.now() }), isUp || fail());
  const retry = { attempts: 50, delay: 200, factor: 1 };
  const room = open([onJob(handle)], { breaker: { failures: 3, pause: 150 }, concurrency: 1, retry });
  await room.sendMany(Job, jobs(20));
  const worker = await room.work(PROBES);

  await until("three probes have failed", () => calls.length >= 6);
  expect(await scrape(worker)).toMatchObject({ 'postroom_breaker_open{step="run"}': 1 });
  const failed = calls.length;
  isUp = true;
  for (let at = 3; at < failed; at++) {
    expect(calls[at].at - calls[at - 1].at).toBeGreaterThanOrEqual(150);
    expect(calls[at].n).not.toBe(calls[at - 1].n);
  }

  await settled(room);
  expect(await scrape(worker)).toMatchObject({ 'postroom_breaker_open{step="run"}': 0 });
  await worker.stop();
  expect(await worker.done).toMatchObject({ handled: 20, retried: failed, dead: 0 });
  expect(calls.slice(failed).reduce((spent, { attempt }) => spent + attempt - 1, 0)).toBe(failed);
  expect(logged(/breaker/).map(({ level, step }) => [level, step])).toEqual([
    [40, "run"],
    [30, "run"],
  ]);
});

it.each([
  ["one message that fails again and again", 1, fail],
  ["rejections", 5, () => Promise.reject(new PermanentError("No such account."))],
  ["failures with successes in between", 6, ({ n }) => n % 2 || fail()],
])("is not opened by %s", async (_, count, handle) => {
  const { open, logged } = rig();
  const retry = { attempts: count === 1 ? 5 : 1, delay: 1 };
  const room = open([onJob(handle)], { breaker: { failures: 2, pause: 1000 }, concurrency: 1, retry });
  await room.sendMany(Job, jobs(count));
  expect((await room.drain()).dead).toBeGreaterThan(0);
  expect(logged(/breaker/)).toEqual([]);
});

it("holds back only its own step, and keeps each key's order meanwhile", async () => {
  const { open } = rig();
  const [handled, mailed] = [[], []];
  let isUp = false;
  const mail = listener(Job, {
    name: "mail",
    canHandle: (m) => m.mail,
    handle: ({ n }) => (isUp ? mailed.push(n) : fail()),
  });
  const options = { breaker: { failures: 2, pause: 50 }, retry: { attempts: 1000, delay: 5, factor: 1 } };
  const room = open([onJob(({ n }) => handled.push(n)), mail], options);
  await room.sendMany(
    Job,
    jobs(9).map(({ n }) => ({ n, key: `k${n % 3}`, mail: true })),
  );
  const worker = await room.work(PROBES);
  await until("it is open", async () => (await scrape(worker))['postroom_breaker_open{step="mail"}']);
  await room.send(Job, { n: 9 });
  await until("a message that needs no mail is handled", () => handled.includes(9));
  expect(handled).toEqual([0, 1, 2, 9]);

  isUp = true;
  await settled(room);
  expect(handled).toHaveLength(10);
  expect(mailed.filter((n) => n % 3 === 1)).toEqual([1, 4, 7]);
});

it("is forgotten with a rule that a reload takes away", async () => {
  let ids = ["broken", "kept"];
  const group = rules(async () => ({
    group: "alerts",
    type: "JOB",
    rules: ids.map((id) => ({ id, when: { for: id }, then: "notify" })),
  }));
  const room = rig().open([group, action(Job, { name: "notify", handle: fail })], {
    breaker: { failures: 1, pause: 50 },
    retry: { attempts: 1 },
  });
  await room.send(Job, { n: 0, for: "broken" });
  const worker = await room.work(PROBES);
  await settled(room);
  expect(await scrape(worker)).toMatchObject({ 'postroom_breaker_open{step="alerts"}': 1 });
  ids = ["kept"];
  await worker.reload();
  expect(await scrape(worker)).toMatchObject({ 'postroom_breaker_open{step="alerts"}': 0 });
});

it("parks what it holds back, so that each message is read once and healthy types go on", async () => {
  const Other = message("OTHER", z.object({}));
  const [reads, others] = [new Map(), []];
  const handlers = [
    validator(
      Job,
      spec("counts", ({ n }) => !!reads.set(n, (reads.get(n) ?? 0) + 1)),
    ),
    onJob(fail, { retry: { delay: 600_000 } }),
    handler(Other, { name: "other", handle: (m) => others.push(m) }),
  ];
  const room = rig().open(handlers, { breaker: { failures: 2, pause: 100 }, concurrency: 2 });
  await room.sendMany(Job, jobs(200));
  const worker = await room.work(PROBES);
  const parked = async () => (await scrape(worker))['postroom_parked{queue="default"}'];
  await room.send(Other, {});
  await until("the healthy message is handled", () => others.length === 1);
  const before = await parked();
  await until("three more have probed", async () => (await parked()) <= before - 3);
  expect(Math.max(...reads.values())).toBe(1);
});

it.each([
  ["throws", fail],
  ["hangs", () => new Promise(() => {})],
])("counts a canHandle that %s, and stops calling it", async (_, broken) => {
  const { open, logged } = rig();
  let isUp = false;
  const handlers = [
    onJob(() => {}, { canHandle: ({ n }) => (isUp ? n % 2 === 0 : broken()), timeout: 20 }),
    onJob(() => {}, { name: "odd" }),
  ];
  const room = open(handlers, {
    breaker: { failures: 2, pause: 300 },
    concurrency: 1,
    retry: { attempts: 50, delay: 5 },
  });
  await room.sendMany(Job, jobs(30));
  const worker = await room.work(PROBES);
  await until(
    "the rest are parked",
    async () => (await scrape(worker))['postroom_parked{queue="default"}'] >= 25,
  );
  isUp = true;
  await settled(room);
  await worker.stop();
  expect(await worker.done).toMatchObject({ handled: 30, dead: 0 });
  expect(logged(/breaker/)).toHaveLength(2);
});
