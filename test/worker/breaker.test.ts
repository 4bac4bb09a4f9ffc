import { action, listener, PermanentError, rules } from "postroom";
import { expect, it } from "vitest";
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
