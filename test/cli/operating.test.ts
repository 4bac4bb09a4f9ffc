import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { DatabaseSync } from "@photostructure/sqlite";
import { expect, test } from "vitest";
import { nextCommand } from "../../src/cli/commands/dlq/next-command.js";
import { exported, newQueue } from "../dead-letters/rig.js";
import { jsonLines, project, runCli, startCli } from "../support/cli.js";
import { until } from "../support/wait.js";

const HANDLERS = `
import { database, handler, listener, message, throttle } from "postroom";
import { z } from "zod";
export const Job = message("Job", z.object({ n: z.number() }));
export const Db = database("shop", () => { throw new Error("It is never opened."); });
export const Gateway = throttle("gateway", { max: 10, per: 1000, localConcurrency: 2 });
export const work = handler(Job, { name: "work", throttle: Gateway, throttleKey: () => "k", handle() {} });
export const track = listener(Job, { name: "track", transaction: Db, batch: { size: 500, wait: 250, handle() {} } });`;

test("routes and explain show each step's throttle, batch and transaction", async () => {
  const cwd = project({ "handlers/job.js": HANDLERS });
  const [routes, explained] = await Promise.all([
    runCli(["routes"], { cwd }),
    runCli(["explain", "--type", "Job", "--file", "-"], { cwd, input: '{"n":1}' }),
  ]);
  expect(routes.stdout).toMatch(
    /work .*\n +throttle "gateway": 10 per 1 s, 2 at once in each worker, for each key/,
  );
  expect(routes.stdout).toMatch(
    /batches of up to 500, which wait up to 250 ms\n +in a transaction of "shop"/,
  );
  expect(explained.stdout).toMatch(
    /work +throttle "gateway"\n.*track +batches of up to 500; transaction of "shop"/,
  );
});

test("a delay with no unit says that it is in milliseconds, and peek shows a delayed message", async () => {
  const cwd = project({ "handlers/job.js": HANDLERS });
  const sent = await runCli(["send", "Job", '{"n":1}', "--delay", "600000", "--json"], { cwd });
  expect([sent.stdout, sent.stderr]).toEqual(['{"sent":1}\n', expect.stringContaining("means 600000 ms")]);
  expect((await runCli(["peek"], { cwd })).stdout).toMatch(/Job +- +delayed +0 +\d{4}-.* \{"n":1\}/);
});

test("dlq import and --since take a time in any spelling, and summary shows each status", async () => {
  const times = ["2026-01-01T01:00:00+01:00", "2026-01-01 00:00:00 UTC", "20260101T0000Z"];
  const input = times.map((failedAt, n) => {
    const error = { name: "Error", message: `HTTP ${n === 0 ? 401 : 503}`, stack: "" };
    return JSON.stringify(exported(`l${n}`, { failedAt, error }));
  });
  const cwd = project();
  await runCli(["dlq", "import", "--file", "-"], { cwd, input: input.join("\n") });
  const [listed, summary] = await Promise.all([
    runCli(["dlq", "list", "--json", "--since", times[1], "--until", "2026-001"], { cwd }),
    runCli(["dlq", "summary"], { cwd }),
  ]);
  expect(jsonLines(listed.stdout).map(({ failedAt }) => failedAt)).toEqual(
    Array(3).fill("2026-01-01T00:00:00.000Z"),
  );
  expect(summary.stdout).toContain("2 × HTTP 503\n  1 × HTTP 401");
});

test("status --all names each queue that it cannot read, and shows those after them", async () => {
  const cwd = project();
  const { room } = newQueue(cwd)();
  await room.sendRaw([{ body: "{}" }], { queue: "orders" });
  // No queue can be opened under a name that is blank.
  const db = new DatabaseSync(join(cwd, "q.db"));
  for (let n = 1; n <= 40; n++) db.prepare("INSERT INTO queues VALUES (?, 1)").run(" ".repeat(n));
  db.close();
  const { status, stdout, stderr } = await runCli(["status", "--all", "--json", "--url", room.url], { cwd });
  expect(jsonLines(stdout)).toMatchObject([{ queue: "orders", waiting: 1 }]);
  expect(stderr.match(/The queue " +" cannot be read/g)).toHaveLength(40);
  expect(status).toBe(1);
});

test("status shows how far ahead a throttle is booked", async () => {
  const slow = HANDLERS.replace("max: 10, per: 1000", "max: 1, per: 3_600_000").replace(/.*\bDb\b.*/g, "");
  const cwd = project({ "handlers/job.js": slow, "postroom.config.js": "export default { lease: 3000 };" });
  await runCli(["send", "--type", "Job", "--file", "-"], { cwd, input: '{"n":1}\n{"n":2}\n{"n":3}' });
  startCli(["worker"], { cwd });
  const table = /^THROTTLE +HELD BY WORKERS +BOOKED AHEAD\ngateway +0 +[12] h/m;
  await until("status has the table", async () => table.test((await runCli(["status"], { cwd })).stdout));
});

test("check and peek point out a misspelt queue, which would otherwise pass for an empty one", async () => {
  const cwd = project({ "handlers/job.js": HANDLERS });
  await runCli(["send", "Job", '{"n":1}', "--queue", "orders"], { cwd });
  await runCli(["status", "--url", "sqlite:other.db"], { cwd });
  const [checked, peeked, elsewhere, right] = await Promise.all([
    runCli(["check", "--queue", "order", "--json"], { cwd }),
    runCli(["peek", "--queue", "order"], { cwd }),
    runCli(["check", "--queue", "orders", "--url", "sqlite:other.db"], { cwd }),
    runCli(["check", "--queue", "orders"], { cwd }),
  ]);
  expect(checked).toMatchObject({ status: 0, stdout: '{"checked":0,"wouldPass":0,"wouldFail":0}\n' });
  for (const { stderr } of [checked, peeked])
    expect(stderr).toContain('no queue "order". It lists "orders".');
  expect(elsewhere.stderr).toContain('no queue "orders", nor any other. Check the URL.');
  expect(right.stderr).toBe("");
});

test("check, peek and console warn of a SQLite file that does not exist, and do not create it", async () => {
  const cwd = project({ "handlers/job.js": HANDLERS });
  const url = ["--url", "sqlite:dta/queue.db"];
  const served = startCli(["console", "--port", "0", ...url], { cwd });
  for (const [command, stdout] of [
    ["check", '{"checked":0,"wouldPass":0,"wouldFail":0}\n'],
    ["peek", ""],
  ]) {
    expect(await runCli([command, "--json", ...url], { cwd })).toMatchObject({
      status: 0,
      stdout,
      stderr: expect.stringMatching(/warning: there is no SQLite file at \S+dta.queue\.db/),
    });
  }
  await until("the console is ready", () => served.stderr.includes("ready"));
  expect(served.stderr).toMatch(/warning: there is no SQLite file at \S+dta.queue\.db/);
  expect(existsSync(join(cwd, "dta"))).toBe(false);
});

test("the commands that are offered for pasting reach the same stores", async () => {
  const cwd = project({ "handlers/job.js": HANDLERS });
  const url = ["--url", "sqlite:other.db"];
  await runCli(["send", "Job", '{"n":1}', ...url], { cwd });
  expect((await runCli(["status", "--all", ...url], { cwd })).stderr).toContain(
    "postroom worker --url sqlite:other.db --queue default",
  );
  // A relay keeps the dead letters of refused rows in the outbox's database.
  const command = { optsWithGlobals: () => ({ outbox: "postgres://app:secret@db/shop" }) };
  expect(nextCommand(command, "dlq list")).toContain("dlq list --outbox 'postgres://app:***@db/shop'");
});

test("a command that can do without handlers says when the folder that it was given is missing", async () => {
  const cwd = project({ "handlers/job.js": HANDLERS });
  await runCli(["send", "Job", '{"n":1}'], { cwd });
  const [peeked, status] = await Promise.all([
    runCli(["peek", "--handlers", "handler"], { cwd }),
    runCli(["status", "--handlers", "handler"], { cwd }),
  ]);
  expect(peeked).toMatchObject({
    status: 0,
    stderr: expect.stringContaining("no handlers folder at handler,"),
  });
  expect(status.stderr).not.toContain("handlers folder");
});

test("a transform file may be UTF-16, as Windows PowerShell writes it, and a syntax error takes one line", async () => {
  const cwd = project({ "handlers/job.js": HANDLERS, "broken.js": "export default (payload) => {" });
  writeFileSync(join(cwd, "wide.js"), "\uFEFFexport default () => ({ n: 1 });\r\n", "utf16le");
  const input = JSON.stringify(exported("l1", { type: "Job", recordType: "Job", body: "{}" }));
  await runCli(["dlq", "import", "--file", "-"], { cwd, input });
  const [wide, broken] = await Promise.all(
    ["wide.js", "broken.js"].map((file) =>
      runCli(["dlq", "replay", "--all", "--dry-run", "--json", "--transform", file], { cwd }),
    ),
  );
  expect(jsonLines(wide.stdout)).toEqual([{ selected: 1, wouldPass: 1, wouldFail: 0 }]);
  expect(broken.stderr).toBe("error: broken.js cannot be loaded: Unexpected end of file (broken.js:1:30)\n");
});

test.concurrent.for([
  ["status --all --queue a", "not both"],
  ["check", "There is no handlers folder"],
  ["peek --where {n", "--where"],
  ["dlq import", "--file FILE, or --failed-jobs"],
  ["dlq import --failed-jobs", "Only BullMQ has failed jobs"],
  ["dlq replay --all --transform none.ts", "there is none at none.ts"],
  ["dlq replay --all --transform named.ts", "must export a function as its default"],
  ["routes --handlers misspelt", /Choose from name, (?!.*\b(?:kind|order|site|types)\b)/],
])("%s is wrong usage", async ([command, complaint], { onTestFinished: cleanUp }) => {
  const files = {
    "named.ts": "export const fix = (payload) => payload;",
    "misspelt/job.js": HANDLERS.replace("throttleKey", "rateLimit"),
  };
  const { status, stderr } = await runCli(command.split(" "), { cwd: project(files, cleanUp), cleanUp });
  expect(stderr).toMatch(complaint);
  expect(status).toBe(2);
});
