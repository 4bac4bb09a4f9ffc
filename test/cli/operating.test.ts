import { expect, test } from "vitest";
import { exported } from "../dead-letters/rig.js";
import { jsonLines, project, runCli } from "../support/cli.js";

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
