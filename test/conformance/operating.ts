import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { listener, PermanentError, RetryLaterError } from "postroom";
import { expect } from "vitest";
import { jsonLines, project } from "../support/cli.js";
import { until } from "../support/wait.js";
import type { Case } from "./cases.js";
import { ascending, Job, jobs, letters, onJob, range } from "./scene.js";

const CARD = "4111111111111111";

/** The code about to be deployed: it masks cards, wants `n` below 100, and has no listener. */
const NEXT_RELEASE = `
import { handler, message } from "postroom";
import { z } from "zod";
const Job = message("JOB", z.looseObject({ n: z.number().max(99) }), { redact: ["card"] });
export const run = handler(Job, { name: "run", handle() { process.exit(70); } });`;

const nextRelease = (cleanUp) => join(project({ "handlers/job.mjs": NEXT_RELEASE }, cleanUp), "handlers");
const workersOf = async (room, queue?) => (await room.status({ queue })).workers;
const numbersIn = (stdout: string) => ascending(jsonLines(stdout).map(({ body }) => JSON.parse(body).n));

export function operating(it: Case) {
  it("status counts the workers of each queue as they start and stop", async ({ open, queue }) => {
    const room = open();
    const other = `${queue}-other`;
    await room.send(Job, { n: 0 }, { queue: other });
    const first = await open([onJob(() => {})]).work();
    const second = await open([onJob(() => {})]).work({ queues: [queue, other] });
    await until("both are counted", async () => (await workersOf(room)) === 2);
    await until("one is counted for the other queue", async () => (await workersOf(room, other)) === 1);
    await second.stop();
    await until("one is left", async () => (await workersOf(room)) === 1);
    expect(await workersOf(room, other)).toBe(0);
    await first.stop();
    expect(await workersOf(room)).toBe(0);
  });

  it("status --all warns of waiting messages once the only worker has died", async (given) => {
    const { open, start, noted, queue } = given;
    const room = open();
    await room.send(Job, { n: 1 });
    const worker = start(["worker"]);
    await noted({ event: "end" });
    await until("it is counted", async () => (await workersOf(room)) === 1);
    worker.child.kill("SIGKILL");
    await worker.ended;
    await room.send(Job, { n: 2 });
    await until("it is no longer counted", async () => (await workersOf(room)) === 0);

    // The exit status is not checked, since other tests leave unreadable queues on a shared broker.
    const { stdout, stderr } = await start(["status", "--all", "--json"]).ended;
    expect(jsonLines(stdout)).toContainEqual(expect.objectContaining({ queue, workers: 0 }));
    expect(stderr).toMatch(new RegExp(`queue "${queue}" has \\d messages? waiting and no worker`));
  });

  it("peek filters and masks the waiting messages, and leaves them as they were", async (given) => {
    const { open, run, cleanUp } = given;
    const handlers = nextRelease(cleanUp);
    const handled = [];
    const room = open([onJob(({ n }, { attempt }) => void handled.push([n, attempt]))]);
    await room.sendMany(
      Job,
      jobs(24, (n) => ({ key: `k${n}`, card: CARD })),
    );
    await room.send(
      Job,
      { n: 24, key: "last", card: CARD, note: "Zoë" },
      { id: "m24", headers: { via: "web" } },
    );
    const peek = (...flags) => run(["peek", "--json", "--handlers", handlers, ...flags]);

    const [first, found, selected, blind] = await Promise.all([
      peek(),
      peek("--grep", "ZOË", "--type", "job"),
      peek("--where", '{"n":{"$gte":3}}', "--limit", "100", "--reveal"),
      run(["peek", "--json", "--handlers", join(handlers, "missing"), "--limit", "2"]),
    ]);
    expect(jsonLines(first)).toHaveLength(20);
    expect(first + blind).not.toContain(CARD);
    expect(jsonLines(found)).toEqual([
      {
        messageId: "m24",
        type: "JOB",
        key: "last",
        headers: { via: "web" },
        body: JSON.stringify({ n: 24, key: "last", card: "[redacted]", note: "Zoë" }),
        attempts: 0,
        dueAt: null,
      },
    ]);
    expect(numbersIn(selected)).toEqual(range(25).slice(3));
    expect(selected).toContain(CARD);
    expect(jsonLines(blind)).toMatchObject(range(2).map(() => ({ type: "JOB", body: "[redacted]" })));

    await room.drain();
    expect(handled.sort(([a], [b]) => a - b)).toEqual(range(25).map((n) => [n, 1]));
  });

  it("check finds what the next release would refuse, and the steps that it has lost", async (given) => {
    const { open, run, start, cleanUp } = given;
    let calls = 0;
    const busy = onJob(() => {
      calls++;
      throw new RetryLaterError(600_000);
    });
    const room = open([busy, listener(Job, { name: "audit", handle() {} })]);
    await room.send(Job, { n: 1 });
    const worker = await room.work();
    await until("it awaits a retry", () => calls === 1);
    await worker.stop();
    await room.sendMany(Job, [{ n: 2 }, { n: 100, card: CARD }]);

    const [checked, peeked] = await Promise.all([
      start(["check", "--json", "--handlers", nextRelease(cleanUp)]).ended,
      run(["peek", "--json", "--where", '{"n":1}']),
    ]);
    expect([checked.status, checked.stdout]).toEqual([1, '{"checked":3,"wouldPass":2,"wouldFail":1}\n']);
    expect(checked.stderr).toMatch(/invalid[^]*no step "audit". It is stored as completed in 1 message/);
    expect(checked.stderr).not.toContain(CARD);
    const [retrying] = jsonLines(peeked);
    expect(retrying.attempts).toBe(1);
    expect(Date.parse(retrying.dueAt)).toBeGreaterThan(Date.now());
    expect(await room.status()).toMatchObject({ waiting: 3, dead: 0, workers: 0 });
  });

  it("--transform replays what it fixes, and leaves the rest as they were", async (given) => {
    const { open, run, cleanUp } = given;
    const handled = [];
    const room = open([
      onJob(({ n, fixed }) => {
        if (!fixed) throw new PermanentError("Not fixed.");
        handled.push(n);
      }),
    ]);
    await room.sendMany(Job, jobs(5));
    await room.drain();
    const before = await letters(room);
    const file = join(project({}, cleanUp), "fix.ts");
    writeFileSync(
      file,
      `export default async ({ n }: { n: number }, letter) => {
        if (n === 0) throw new Error("Cannot.");
        return n === 1 ? undefined : { n: n === 2 ? "two" : n, fixed: letter.reason };
      };`,
    );
    const replay = async (...flags) =>
      JSON.parse(await run(["dlq", "replay", "--all", "--json", "--transform", file, ...flags]));

    expect(await replay("--dry-run")).toEqual({ selected: 5, wouldPass: 2, wouldFail: 3 });
    expect(await letters(room)).toEqual(before);
    expect(await replay()).toEqual({ replayed: 2, skipped: 3 });
    await room.drain();
    expect(ascending(handled)).toEqual([3, 4]);
    expect(await letters(room)).toEqual(before.filter(({ body }) => JSON.parse(body).n < 3));
  });
}
