import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { describe, expect, it } from "vitest";
import { jsonLines, project, runCli, startCli } from "../support/cli.js";
import { until } from "../support/wait.js";
import { node24 } from "./node-24.js";
import { freshPlace, produce } from "./topics.js";

const HANDLERS = `
  import { handler, message } from "postroom";
  import { z } from "zod";
  export const Job = message("JOB", z.object({}));
  export const run = handler(Job, { name: "run", handle() {} });`;

const IDLER = `
  import { setTimeout as sleep } from "node:timers/promises";
  import { createPostroom } from "postroom";
  import { Job, run } from "./handlers/job.mjs";
  const room = createPostroom({ url: process.argv[2], queue: process.argv[3], handlers: [run] });
  const worker = await room.work();
  await room.send(Job, {});
  await sleep(2000);
  const before = process.cpuUsage();
  await sleep(30_000);
  const { user, system } = process.cpuUsage(before);
  await room.close();
  console.log(JSON.stringify({ node: parseInt(process.versions.node), share: (user + system) / 30e6, ...(await worker.done) }));`;

describe.concurrent("a worker process on Kafka", () => {
  it(
    "idles for 30 s on next to no CPU, and with no warning on Node 24",
    { timeout: 240_000 },
    async ({ onTestFinished }) => {
      const { url, queue } = freshPlace();
      const cwd = project({ "handlers/job.mjs": HANDLERS, "idle.mjs": IDLER }, onTestFinished);
      const { stdout, stderr } = await promisify(execFile)(await node24(), ["idle.mjs", url, queue], {
        cwd,
        timeout: 100_000,
      });
      const result = JSON.parse(stdout);
      expect(result.node).toBeGreaterThanOrEqual(24);
      expect(result.handled).toBe(1);
      expect(result.share).toBeLessThan(0.02);
      expect(stderr).not.toMatch(/Warning/);
      expect(jsonLines(stderr).filter(({ level }) => level >= 40 || level === "warn")).toEqual([]);
    },
  );

  it("exits with status 1 when its consumer cannot go on, and skips nothing", async ({
    onTestFinished: cleanUp,
  }) => {
    const place = freshPlace();
    const cwd = project({ "handlers/job.mjs": HANDLERS }, cleanUp);
    const flags = ["--url", place.url, "--queue", place.queue];
    const worker = startCli(["worker", ...flags], { cwd, cleanUp });
    await until("it has started", () => worker.stderr.includes("has started"));
    await produce(place.replay, [{ value: "?", headers: { "postroom-format": "2" } }]);
    expect(await worker.ended).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("Upgrade postroom"),
    });
    expect(JSON.parse((await runCli(["status", "--json", ...flags], { cwd, cleanUp })).stdout)).toMatchObject(
      { waiting: 1 },
    );
  });
});
