import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { pino } from "pino";
import { ConfigError, handler, message, PermanentError, schedule } from "postroom";
import { expect } from "vitest";
import { z } from "zod";
import { jsonLines, project, startNode } from "../support/cli.js";
import { until } from "../support/wait.js";
import type { Case } from "./cases.js";
import { ascending, Job, letters, onJob, range, settled } from "./scene.js";

const HOUR = 3_600_000;
const DAY = 24 * HOUR;
const ONCE = { id: "once", unique: HOUR };
const EVERY_SECOND = "* * * * * *";

const here = (path: string) => fileURLToPath(new URL(path, import.meta.url));

function startProgram(name: string, { url, queue, outbox, cleanUp }, more, env = {}) {
  const options = JSON.stringify({ url, queue, outbox, ...more });
  return startNode([here(`programs/${name}.mjs`), options], { cleanUp, env });
}

/** The whole seconds in epoch milliseconds, from `first` to `last`. */
const seconds = (first: number, last: number) =>
  range((last - first) / 1000 + 1).map((n) => first + n * 1000);

/** `at`, `unique` and `schedule`. A transport has all of them or none, as it has `delay`. */
export function time(test: Case): void {
  const it: Case = (name, body, needs) => test(name, body, { ability: "delay", ...needs });
  schedules(it);
  unique(it);
  at(it);
}

function at(it: Case): void {
  it("a message sent with at comes no sooner, and one for a time in the past comes now", async ({ open }) => {
    const handledAt = new Map();
    const due = new Date(Date.now() + 1500);
    const room = open([
      onJob(async ({ n }, ctx) => {
        handledAt.set(n, Date.now());
        if (n === 0) await ctx.send(Job, { n: 1 }, { at: due });
      }),
    ]);
    await room.send(Job, { n: 0 }, { at: new Date(0) });
    await room.send(Job, { n: 2 }, { at: due });
    await room.sendMany(Job, [{ n: 3 }], { at: due });
    await room.sendRaw([{ type: "JOB", body: '{"n":4}', at: due }]);
    await room.work();
    await until("all are handled", () => handledAt.size === 5);
    expect([1, 2, 3, 4].filter((n) => handledAt.get(n) < due.getTime())).toEqual([]);
  });

  it("a delay or a schedule beyond the range of a timer waits", async ({ open, run, cleanUp }) => {
    const warnings = [];
    const onWarning = ({ name }) => warnings.push(name);
    process.on("warning", onWarning);
    cleanUp(() => void process.off("warning", onWarning));
    const far = new Date(Date.now() + 100 * DAY);
    const cron = `0 0 1 ${far.getUTCMonth() + 1} *`;
    const seen = [];
    const room = open([
      onJob(({ n }) => void seen.push(n)),
      schedule(Job, { name: "far", cron, payload: { n: -1 } }),
    ]);
    await room.work();
    await room.send(Job, { n: -2 }, { delay: 2 ** 31 });
    await room.send(Job, { n: -3 }, { at: new Date(Date.now() + 2 ** 32 + 1) });
    await run(["send", "JOB", '{"n":-4}', "--at", far.toISOString()]);
    await room.send(Job, { n: 0 }, { delay: 300 });
    await until("the near one is handled", () => seen.includes(0));
    await until("the rest wait", async () => (await room.status()).waiting === 3);
    expect([seen, (await room.status()).delayed]).toEqual([[0], 3]);
    expect(warnings).not.toContain("TimeoutOverflowWarning");
  });

  it("wrong timing options are refused, and nothing is stored", async ({ open }) => {
    const room = open();
    for (const [options, reason] of [
      [{ at: new Date(NaN) }, /valid Date/],
      [{ at: "2030-01-01" }, /valid Date/],
      [{ at: new Date(), delay: 0 }, /at and delay/],
      [{ unique: HOUR }, /unique needs an id/],
      [{ id: "a", unique: 0 }, /unique/],
    ] as const) {
      await expect(room.send(Job, { n: 0 }, options)).rejects.toThrow(reason);
      await expect(room.sendRaw([{ body: "{}", ...options }])).rejects.toThrow(reason);
    }
    await expect(room.sendMany(Job, [{ n: 0 }], ONCE)).rejects.toThrow(ConfigError);
    expect(await room.status()).toMatchObject({ waiting: 0 });
  });
}

function unique(it: Case): void {
  it("twenty processes send one unique id at once, and one message results", async (given) => {
    const go = join(project({}, given.cleanUp), "go");
    const senders = [];
    const isReady = ({ stdout, child }) => stdout || child.exitCode !== null;
    // Four at a time, since twenty start-ups at once would starve the tests that run beside this one.
    while (senders.length < 20) {
      senders.push(...range(4).map(() => startProgram("send-once", given, { go })));
      await until("they are connected", () => senders.every(isReady));
    }
    writeFileSync(go, "");
    for (const { status, stderr } of await Promise.all(senders.map(({ ended }) => ended))) {
      expect(status, stderr).toBe(0);
    }
    expect(await given.open([onJob(() => {})]).drain()).toMatchObject({ handled: 1 });
  });

  it("a unique id holds after its message is dead, replayed and handled, and blocks no replay", async ({
    open,
  }) => {
    const seen = [];
    const room = open([
      onJob(({ n }) => {
        if (seen.push(n) === 1) throw new PermanentError("Not yet.");
      }),
    ]);
    await room.work();
    await room.send(Job, { n: 0 }, ONCE);
    await until("it is dead", async () => (await letters(room)).length === 1);
    expect(await room.send(Job, { n: -1 }, ONCE)).toBe("once");
    await room.deadLetters().replay({ all: true });
    await room.send(Job, { n: -2 }, ONCE);
    await until("the replay is handled", () => seen.length >= 2);
    await room.send(Job, { n: -3 }, ONCE);
    await room.send(Job, { n: 1 }, { id: "other", unique: HOUR });
    await until("a later one is handled", () => seen.includes(1));
    await settled(room);
    expect(seen).toEqual([0, 0, 1]);
  });

  it("one call may mix new unique ids, repeats and plain messages", async ({ open }) => {
    const seen = [];
    const room = open([onJob(({ n }) => void seen.push(n))]);
    const raw = (n, id) => ({ type: "JOB", body: `{"n":${n}}`, ...(id && { id, unique: 600_000 }) });
    await room.sendRaw([raw(0, "a")]);
    await room.sendRaw([raw(1), raw(2, "a"), raw(3, "b"), raw(4), raw(5, "b"), raw(6, "c"), raw(7)]);
    await room.drain();
    expect(seen.sort()).toEqual([0, 1, 3, 4, 6, 7]);
  });

  it("a unique id is free again after its time", async ({ open }) => {
    const seen = [];
    const room = open([onJob(({ n }) => void seen.push(n))]);
    await room.work();
    await room.send(Job, { n: 0 }, { id: "once", unique: 300 });
    await until("a later send comes through", async () => {
      await room.send(Job, { n: 1 }, ONCE);
      return seen.includes(1);
    });
    await settled(room);
    expect(ascending(seen)).toEqual([0, 1]);
  });

  it("a ctx.send of an attempt that failed does not block the next attempt's", async ({ open }) => {
    const seen = [];
    const room = open([
      onJob(async ({ n, attempt }, ctx) => {
        if (n < 0) return void seen.push(attempt);
        await ctx.send(Job, { n: -1, attempt: ctx.attempt }, ONCE);
        if (ctx.attempt === 1) throw new Error("Try again.");
      }),
    ]);
    await room.sendMany(Job, [{ n: 0 }, { n: 1 }]);
    await room.drain();
    expect(seen).toEqual([2]);
  });

  it(
    "a unique send that failed does not block its own retry",
    async ({ open, fault }) => {
      const room = open([onJob(() => {})]);
      await expect(room.send(Job, { n: "one" }, ONCE)).rejects.toThrow();
      await room.status();
      await fault.start();
      await room.send(Job, { n: 0 }, ONCE).catch(() => {});
      await fault.end();
      await until("the retry is taken", () => room.send(Job, { n: 0 }, ONCE).catch(() => false));
      expect(await room.drain()).toMatchObject({ handled: 1 });
    },
    { place: "withOutage" },
  );
}

function schedules(it: Case): void {
  const Tick = message("TICK", z.object({ at: z.number() }));
  const payload = (time: Date) => ({ at: time.getTime() });

  /** A handler, and the times that it has seen of a schedule. */
  function recorder() {
    const ids: string[] = [];
    const timesOf = (name: string) =>
      ascending(ids.filter((id) => id.startsWith(`${name}@`)).map((id) => Date.parse(id.split("@")[1])));
    return { timesOf, record: handler(Tick, { name: "record", handle: (_, ctx) => void ids.push(ctx.id) }) };
  }

  it("five workers start, stop and crash, and each time is sent once", async ({ start, journal, noted }) => {
    const launch = (env = {}) => start(["worker", "--handlers", here("scheduled")], { env }).child;
    const isDueIn = ({ pid }) => noted({ event: "due", sender: pid });
    const [first, second] = [launch(), launch()];
    await Promise.all([first, second].map(isDueIn));
    const [crasher, third] = [launch({ CRASH: "1" }), launch()];
    await Promise.all([crasher, third].map(isDueIn));
    first.kill("SIGKILL");
    second.kill("SIGTERM");
    const { at: last } = await isDueIn(launch());
    third.kill("SIGKILL");

    const expected = seconds(Math.min(...journal().map(({ at }) => at)), last + 1000);
    await until("every time is handled", () => expected.every((at) => journal({ event: "end", at })[0]));
    for (const at of expected) {
      const sends = new Set(journal({ event: "end", at }).map(({ id, sender }) => `${id} ${sender}`));
      expect([...sends]).toEqual([expect.stringContaining(`tick@${new Date(at).toISOString()} `)]);
    }
  });

  it("a rolling deployment changes one pattern, keeps another and removes a third", async ({ open }) => {
    const { record, timesOf } = recorder();
    const every = (name, cron) => schedule(Tick, { name, cron, payload });
    const kept = every("kept", EVERY_SECOND);
    const reach = (time: number) => until("the clock is there", () => timesOf("kept").at(-1) > time);
    const old = open([record, kept, every("changed", "*/2 * * * * *"), every("removed", EVERY_SECOND)]);
    await old.work();
    const oldFrom = Date.now();
    await open([record, kept, every("changed", "*/3 * * * * *")]).work();
    const newFrom = Date.now();
    // Both patterns name each sixth second.
    const shared = Math.ceil(newFrom / 6000) * 6000;
    await until("a time of the old pattern alone follows", () => timesOf("changed").includes(shared + 2000));
    await old.close();
    const oldUntil = Date.now();
    const end = Math.ceil(oldUntil / 3000) * 3000;
    await reach(end);

    const all = seconds(Math.ceil(oldFrom / 1000) * 1000, end);
    const owed = all.filter((t) => (t % 2000 === 0 && t <= shared + 2000) || (t % 3000 === 0 && t > newFrom));
    const has = (name, times) => times.every((t) => timesOf(name).includes(t));
    await until("no time is skipped", () => has("changed", owed) && has("kept", all));
    for (const name of ["kept", "changed", "removed"])
      expect(timesOf(name)).toEqual([...new Set(timesOf(name))]);
    expect(timesOf("changed").filter((t) => t % 3000 !== 0 && (t % 2000 !== 0 || t > oldUntil))).toEqual([]);
    expect(timesOf("removed").filter((t) => t > oldUntil)).toEqual([]);
  });

  it("after a stop only the latest missed time is sent, by the schedule's own calendar", async (given) => {
    const steps = {
      // A new schedule has missed nothing.
      "2023-10-28T12:00Z": [],
      // In Oslo 02:30 comes twice on this night.
      "2023-10-29T00:45Z": ["oslo@2023-10-29T00:30:00.000Z"],
      "2023-10-29T01:45Z": [],
      // November has no 31st.
      "2023-12-01T12:00Z": ["31st@2023-10-31T06:00:00.000Z", "oslo@2023-12-01T01:30:00.000Z"],
      // And on this night 02:30 does not come.
      "2024-03-31T03:00Z": [
        "31st@2024-01-31T06:00:00.000Z",
        "leap@2024-02-29T06:00:00.000Z",
        expect.stringMatching(/^oslo@2024-03-31T01:[03]0:00/),
      ],
    };
    const schedules = [
      { name: "oslo", cron: "30 2 * * *", timezone: "Europe/Oslo" },
      { name: "leap", cron: "0 6 29 2 *" },
      { name: "31st", cron: "0 6 31 * *" },
    ];
    const order = { times: Object.keys(steps), schedules };
    const { status, stdout, stderr } = await startProgram("calendar", given, order, {
      TZ: "America/Los_Angeles",
    }).ended;
    expect(status, stderr).toBe(0);
    expect(jsonLines(stdout)).toEqual(Object.values(steps));
  });

  it("a payload function that throws is logged and tried again, and stops nothing else", async ({ open }) => {
    const { record, timesOf } = recorder();
    const lines = [];
    const logger = pino({ level: "error" }, { write: (line) => lines.push(JSON.parse(line)) });
    let failing;
    let hasGoneOn = false;
    // The first time fails until a later one has been asked for.
    function flaky(time: Date) {
      failing ??= time.getTime();
      hasGoneOn ||= time.getTime() > failing;
      if (!hasGoneOn) throw new Error("The rates are not in yet.");
      return payload(time);
    }
    const handlers = [
      record,
      schedule(Tick, { name: "flaky", cron: EVERY_SECOND, payload: flaky }),
      schedule(Tick, { name: "sound", cron: EVERY_SECOND, payload }),
    ];
    await open(handlers, { logger }).work();
    const has = (name, time) => timesOf(name).includes(time);
    await until(
      "all are handled",
      () => has("flaky", failing) && has("flaky", failing + 1000) && has("sound", failing + 1000),
    );
    expect(lines.find((line) => line.at)).toMatchObject({
      schedule: "flaky",
      at: new Date(failing).toISOString(),
      err: { message: "The rates are not in yet." },
    });
  });

  it("neither a drain nor a worker of another queue starts a schedule", async ({ open, queue }) => {
    const calls = [];
    const counted = (time: Date) => (calls.push(time), payload(time));
    const handlers = [
      recorder().record,
      schedule(Tick, { name: "tick", cron: EVERY_SECOND, payload: counted }),
    ];
    const later = Date.now() + 1500;
    const room = open([...handlers, onJob(() => until("a time has passed", () => Date.now() > later))]);
    await room.work({ queues: [`${queue}-other`] });
    await room.send(Job, { n: 0 });
    expect(await room.drain()).toMatchObject({ handled: 1 });
    expect(calls).toEqual([]);
  });

  it("a wrong pattern, time zone or fixed payload is a start-up error", async ({ open }) => {
    const good = { name: "tick", cron: "0 3 * * *", payload: { at: 0 } };
    for (const [wrong, reason] of [
      [{ cron: "61 3 * * *" }, /cron is "61 3/],
      [{ timezone: "Europe/Olso" }, /timezone is "Europe\/Olso"/],
      [{ payload: { at: "now" } }, /payload cannot be sent/],
    ] as const) {
      await expect(open([recorder().record, schedule(Tick, { ...good, ...wrong })]).work()).rejects.toThrow(
        reason,
      );
    }
  });
}
