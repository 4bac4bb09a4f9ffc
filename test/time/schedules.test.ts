import { ConfigError, handler, message, schedule } from "postroom";
import { createHarness } from "postroom/testing";
import { expect, onTestFinished, test, vi } from "vitest";
import { z } from "zod";
import { Timetable } from "../../src/registry/load-schedules.js";
import { connect } from "../sqlite/rig.js";
import { jsonLines, project, runCli } from "../support/cli.js";
import { gate, until } from "../support/wait.js";
import { Job, onJob, rig } from "../worker/rig.js";

const Due = message("Due", z.object({ day: z.string() }));
const nightly = {
  name: "nightly",
  cron: "0 3 * * *",
  timezone: "Europe/Oslo",
  payload: (at: Date) => ({ day: at.toISOString().slice(0, 10) }),
};
const iso = (time: number) => new Date(time).toISOString();

/** Only `Date` stands still; timers run as usual. */
function setClock(time: string) {
  vi.useFakeTimers({ toFake: ["Date"], now: new Date(time) });
  onTestFinished(() => void vi.useRealTimers());
}

test.each([
  ["30 2 * * *", "Europe/Oslo", "2027-10-30T12:00Z", ["2027-10-31T00:30", "2027-11-01T01:30"]],
  ["30 1 * * *", "America/New_York", "2027-11-06T12:00Z", ["2027-11-07T05:30", "2027-11-08T06:30"]],
  ["0 2 * * *", "Europe/Oslo", "2027-03-27T12:00Z", ["2027-03-28T01:00", "2027-03-29T00:00"]],
  ["0 0 * * *", "America/Santiago", "2027-09-04T12:00Z", ["2027-09-05T04:00", "2027-09-06T03:00"]],
  [
    "0 * * * *",
    "Europe/Oslo",
    "2027-10-30T23:30Z",
    ["2027-10-31T00:00", "2027-10-31T01:00", "2027-10-31T02:00"],
  ],
  ["0 0 29 2 *", "UTC", "2096-01-01T00:00Z", ["2096-02-29T00:00", "2104-02-29T00:00"]],
  ["0 0 31 * *", "UTC", "2027-01-31T00:00Z", ["2027-03-31T00:00", "2027-05-31T00:00"]],
])("%s in %s names each time once after %s", async (cron, timezone, from, expected) => {
  const timetable = await Timetable.parse(cron, timezone);
  let time = Date.parse(from);
  expect(expected.map(() => iso((time = timetable.after(time))).slice(0, 16))).toEqual(expected);
});

test.each([
  ["Europe/Oslo", "2027-03-27T12:00Z", "30 2 * * *"],
  ["Europe/Oslo", "2027-10-30T12:00Z", "30 2 * * *"],
  ["America/New_York", "2027-03-13T18:00Z", "30 2 * * *"],
  ["America/New_York", "2027-11-06T18:00Z", "0 1 * * *"],
  ["Australia/Lord_Howe", "2027-04-03T02:00Z", "45 1 * * *"],
  ["Australia/Lord_Howe", "2027-10-02T02:00Z", "15 2 * * *"],
])(
  "workers in %s agree on one run in the night after %s, whenever they start",
  async (timezone, noon, cron) => {
    const timetable = await Timetable.parse(cron, timezone);
    const from = Date.parse(noon);
    const run = timetable.after(from);
    const nextRun = timetable.after(run);
    expect([run - from < 20 * 3_600_000, nextRun - run > 22 * 3_600_000]).toEqual([true, true]);
    for (let minutes = -130; minutes <= 130; minutes += 10) {
      const now = run + minutes * 60_000;
      expect([timetable.latest(from, now), timetable.after(now)]).toEqual(
        minutes < 0 ? [undefined, run] : [run, nextRun],
      );
    }
  },
);

test.each([
  [{ cron: "0 3 * *" }, /five or six fields/],
  [{ cron: "0 0 3 * * * 2030" }, /five or six fields/],
  [{ cron: "2030-01-01T00:00:00" }, /five or six fields/],
  [{ cron: "0 0 30 2 *" }, /no date matches/],
  [{ cron: undefined }, /cron/],
  [{ name: "" }, /name/],
  [{ payload: undefined }, /payload/],
  [{ timeZone: "UTC" }, /timeZone/],
])("a schedule with %j is a start-up error that names its file", async (wrong, reason) => {
  const work = rig()
    .open([onJob(() => {}), schedule(Due, { ...nightly, ...wrong })])
    .work();
  await expect(work).rejects.toThrow(reason);
  await expect(work).rejects.toThrow(/schedules\.test\.ts:\d+/);
});

test("two schedules may not share a name", async () => {
  const handlers = [onJob(() => {}), schedule(Due, nightly), schedule(Due, nightly)];
  await expect(rig().open(handlers).work()).rejects.toThrow(/has the same name/);
});

test.each([
  ["0 3,15 * * *", ["nightly@2027-01-02T03:00:00.000Z"]],
  ["0 2 * * *", []],
])(
  "after a stop and a change to %s, only a time that both patterns name was missed",
  async (cron, expected) => {
    const { open } = rig();
    const seen = [];
    const record = handler(Due, { name: "record", handle: (_, ctx) => void seen.push(ctx.id) });
    const workWith = async (pattern: string) => {
      const payload = vi.fn(nightly.payload);
      const room = open([record, schedule(Due, { name: "nightly", cron: pattern, payload })]);
      await room.work();
      await until("what is due is handled", () => seen.length === payload.mock.calls.length);
      await room.close();
    };
    setClock("2027-01-01T12:00Z");
    await workWith("0 3 * * *");
    setClock("2027-01-02T12:00Z");
    await workWith(cron);
    expect(seen).toEqual(expected);
  },
);

test("a payload function that hangs does not hold up a shutdown", async () => {
  const called = gate();
  const payload = () => (called.open(), new Promise<never>(() => {}));
  const handlers = [onJob(() => {}), schedule(Job, { name: "hung", cron: "* * * * * *", payload })];
  const worker = await rig().open(handlers, { timeout: 3_600_000 }).work();
  await called.opened;
  await worker.stop();
  expect(await worker.done).toMatchObject({ handled: 0 });
});

test("a worker says which schedules it leaves to the workers of another queue", async () => {
  const { open, logged } = rig();
  const handlers = [onJob(() => {}), schedule(Due, nightly)];
  await open(handlers).work({ queues: ["other"] });
  expect(logged(/"nightly" does not run in this worker.*"default"/)).toHaveLength(1);
});

test("damaged progress counts as none, and progress in a newer format stops the worker", async () => {
  const { open, path } = rig();
  const room = open([onJob(() => {}), schedule(Due, nightly)]);
  await (await room.work()).stop();
  const store = (text: string) =>
    connect(path).prepare(`UPDATE state SET value = ? WHERE space = '"schedules"'`).run(JSON.stringify(text));
  store("{oops");
  await (await room.work()).stop();
  store('{"version":2}');
  await expect(room.work().then(({ done }) => done)).rejects.toThrow(/"nightly" has format version 2/);
});

test("routes shows each schedule with its next time", async () => {
  const cwd = project({
    "handlers/report.mjs": `
      import { message, schedule } from "postroom";
      import { z } from "zod";
      const Due = message("Due", z.object({}));
      export const leap = schedule(Due, { name: "leap", cron: "0 3 29 2 *", timezone: "Europe/Oslo", payload: {} });`,
  });
  const [json, text] = await Promise.all([
    runCli(["routes", "--json"], { cwd }),
    runCli(["routes"], { cwd }),
  ]);
  const next = expect.stringMatching(/-02-29T02:00:00.000Z$/);
  expect(jsonLines(json.stdout)[0].schedules).toEqual([
    { name: "leap", cron: "0 3 29 2 *", timezone: "Europe/Oslo", next, site: "handlers/report.mjs:5" },
  ]);
  expect(text.stdout).toMatch(/schedules leap {2}"0 3 29 2 \*" in Europe\/Oslo, next at \d+-02-29T02:00/);
});

test("the harness fires a schedule for a given time, or for its next", async () => {
  const seen = [];
  const definition = schedule(Due, nightly);
  const record = handler(Due, { name: "record", handle: ({ day }, ctx) => void seen.push([ctx.id, day]) });
  const harness = createHarness({ handlers: [record, definition] });
  setClock("2027-06-01T12:00Z");
  expect(await harness.fire(definition)).toMatchObject({ outcome: "done", ran: ["record"] });
  await harness.fire("nightly", new Date("2027-01-31T02:00Z"));
  expect(seen).toEqual([
    ["nightly@2027-06-02T01:00:00.000Z", "2027-06-02"],
    ["nightly@2027-01-31T02:00:00.000Z", "2027-01-31"],
  ]);
  await expect(harness.fire("weekly")).rejects.toThrow(/Those are: "nightly"/);
  await expect(harness.fire("nightly", new Date(NaN))).rejects.toThrow(ConfigError);
});

test("the harness drops a unique repeat until its time is over, and gives at as a delay", async () => {
  setClock("2027-01-01T12:00Z");
  const options = { id: "report", unique: 60_000, at: new Date("2027-01-01T12:00:05Z") };
  const harness = createHarness({ handlers: [onJob((_, ctx) => ctx.send(Due, { day: "" }, options))] });
  const deliver = (id: string) => harness.deliver(Job, { n: 0 }, { id, unique: 1000 });
  expect(await deliver("a")).toMatchObject({ ran: ["run"], sent: [{ id: "report", delay: 5000 }] });
  expect(await deliver("a")).toMatchObject({ outcome: "done", ran: [] });
  expect(await deliver("b")).toMatchObject({ ran: ["run"], sent: [] });
  setClock("2027-01-01T12:00:01Z");
  expect(await deliver("a")).toMatchObject({ ran: ["run"], sent: [] });
});

test("the time that a step runs on after ctx.send does not postpone its at", async () => {
  setClock("2027-01-01T12:00Z");
  const at = new Date("2027-01-01T12:30Z");
  const room = rig().open(
    [
      onJob(async ({ n }, ctx) => {
        if (n > 0) return;
        await ctx.send(Job, { n: 1 }, { at });
        vi.setSystemTime(at);
      }),
    ],
    { lease: 3_600_000 },
  );
  await room.send(Job, { n: 0 });
  expect(await room.drain()).toMatchObject({ handled: 2 });
});

test.each([
  [["--at", "2h"], /use --delay/],
  [["--at", "2027-02-30T00:00Z"], /--at/],
  [["--at", "2027-01-01T00:00Z", "--delay", "1s"], /not both/],
])("send %j is refused", async (flags, reason) => {
  const { status, stderr } = await runCli(["send", "JOB", "{}", ...flags], { cwd: project() });
  expect([status, stderr]).toEqual([2, expect.stringMatching(reason)]);
});
