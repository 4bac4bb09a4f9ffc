import { handler, listener, message, service, spec, validator } from "postroom";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { exported, many, newQueue } from "./rig.js";

const Job = message("Job", z.object({ n: z.number() }));
const recorder = (seen) => handler(Job, { name: "work", handle: ({ n }) => void seen.push(n) });

describe("a replay", () => {
  test("needs no handlers, and sends the oldest first", async () => {
    const open = newQueue();
    const { dead, letters } = open();
    await dead.import(many(2500, () => ({ key: "k" })));
    expect(await dead.replay({ limit: 30 })).toEqual({ replayed: 30, skipped: 0 });
    const seen = [];
    await open([recorder(seen)]).room.drain();
    expect(seen).toEqual([...Array(30).keys()]);
    expect(await dead.replay({ all: true })).toEqual({ replayed: 2470, skipped: 0 });
    expect(await letters()).toEqual([]);
  });

  test("skips completed steps, unless it restarts", async () => {
    const ran = [];
    const { dead, room, feed, letters } = newQueue()([
      handler(Job, { name: "work", handle: (_, ctx) => void ran.push(ctx.id) }),
      listener(Job, { name: "notify", handle: () => Promise.reject(new Error("Down")) }),
    ]);
    await feed([{ type: "Job", body: '{"n":1}' }]);
    await dead.replay({ step: "notify" });
    await room.drain();
    expect(ran).toHaveLength(1);
    await dead.replay({ step: "notify" }, { restart: true });
    await room.drain();
    expect(ran).toEqual([ran[0], ran[0]]);
    expect(await letters()).toMatchObject([
      { messageId: ran[0], replays: 2, attempts: 1, completed: ["work"] },
    ]);
  });

  test("is never ahead of its rate", async () => {
    const { dead } = newQueue()();
    await dead.import(many(60));
    const start = performance.now();
    const ahead = [];
    const onProgress = ({ done }) => ahead.push(done - (performance.now() - start) / 10);
    expect(await dead.replay({ all: true }, { rate: 100, onProgress })).toEqual({ replayed: 60, skipped: 0 });
    expect(Math.max(...ahead)).toBeLessThanOrEqual(5);
  });

  test("stops in the middle of a wait, and says how far it got", async () => {
    const { dead, room } = newQueue()();
    await dead.import(many(5));
    const stop = new AbortController();
    const onProgress = ({ done }) => done === 1 && setTimeout(() => stop.abort(), 20);
    const result = await dead.replay({ all: true }, { rate: 0.001, signal: stop.signal, onProgress });
    expect(result).toEqual({ replayed: 1, skipped: 0 });
    expect(await room.status()).toMatchObject({ waiting: 1, dead: 4 });
  });

  test("leaves later letters alone, and counts those that another took as skipped", async () => {
    const { dead, letters } = newQueue()();
    await dead.import(many(3));
    const stop = new AbortController();
    let meanwhile;
    const onProgress = () => {
      meanwhile ??= Promise.all([dead.import([exported("late")]), dead.discard({ id: "letter-2" })]);
    };
    const { replayed, skipped } = await dead.replay(
      { all: true },
      { rate: 10, signal: stop.signal, onProgress },
    );
    const [, { discarded }] = await meanwhile;
    expect([replayed, skipped]).toEqual([3 - discarded, discarded]);
    expect(await letters()).toMatchObject([{ id: "late" }]);
  });
});

describe("a dry run", () => {
  test("reports by cause what today's code makes of the letters, and changes nothing", async () => {
    const open = newQueue();
    const before = open([recorder([])], { concurrency: 1 });
    const bodies = ['{"n":"1"}', '{"n":"2"}', '{"n":"-3"}', '{"n":"x"}', '{"n":'];
    await before.feed(bodies.map((body) => ({ type: "Job", body })));
    const stored = await before.letters();

    const Repaired = message("Job", Job.schema, { repair: (raw) => ({ n: Number(raw.n) }) });
    const seen = [];
    const after = open([
      handler(Repaired, { name: "work", canHandle: ({ n }) => n > 0, handle: () => seen.push(1) }),
    ]);
    let causes;
    const result = await after.dead.replay(
      { all: true },
      { dryRun: true, onForecast: (all) => (causes = all) },
    );
    expect(result).toEqual({ selected: 5, wouldPass: 2, wouldFail: 3 });
    expect(causes).toMatchObject([
      {
        reason: "invalid",
        wouldPass: 2,
        wouldFail: 2,
        failures: [{ reason: "unhandled" }, { reason: "invalid" }],
      },
      { reason: "malformed", wouldPass: 0, wouldFail: 1, failures: [{ count: 1, id: stored[4].id }] },
    ]);
    expect(seen).toEqual([]);
    expect(await after.letters()).toEqual(stored);
    expect(await after.room.status()).toMatchObject({ waiting: 0 });
  });

  test("counts a check that throws as a failure, and closes the services that it used", async () => {
    let closed = 0;
    const Db = service("db", () => ({}), { close: () => void closed++ });
    const known = spec("is known", (_, ctx) => ctx.get(Db).query());
    const { dead } = newQueue()([recorder([]), validator(Job, known)], { retry: { attempts: 5 } });
    await dead.import(many(2));
    let causes;
    await dead.replay({ all: true }, { dryRun: true, onForecast: (all) => (causes = all) });
    expect(causes[0].failures).toMatchObject([{ count: 2, error: expect.stringContaining("query") }]);
    expect(closed).toBe(1);
  });

  test("needs handlers", async () => {
    await expect(newQueue()().dead.replay({ all: true }, { dryRun: true })).rejects.toThrow(/handlers/);
  });
});

test("a replay in one pass leaves alone what is stored while it runs", async () => {
  const { dead, letters } = newQueue()();
  await dead.import(many(7000));
  const late = [];
  const onProgress = ({ done }) => done > 0 && late.push(dead.import([exported(`late-${done}`)]));
  expect(await dead.replay({ all: true }, { onProgress })).toEqual({ replayed: 7000, skipped: 0 });
  await Promise.all(late);
  expect(late.length).toBeGreaterThan(1);
  expect(await letters()).toHaveLength(late.length);
});
