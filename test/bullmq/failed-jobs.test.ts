import { Worker } from "bullmq";
import { expect, onTestFinished, test } from "vitest";
import { jsonLines, project, runCli } from "../support/cli.js";
import { until } from "../support/wait.js";
import { rig, SHARED_URL } from "./rig.js";

const HANDLERS = `
import { handler, message } from "postroom";
import { z } from "zod";
const Welcome = message("welcome", z.object({ name: z.string(), card: z.string() }), { redact: ["card"] });
export const greet = handler(Welcome, { name: "greet", handle() {} });`;

test("dlq import --failed-jobs makes dead letters of them once, and those can be replayed", async () => {
  const q = rig();
  const queue = q.stock();
  const fail = ({ data }) => Promise.reject(new RangeError(`No mailbox for ${data.name}`));
  const worker = new Worker(q.name, fail, { connection: { url: SHARED_URL } });
  onTestFinished(() => worker.close());
  const add = async (name, failed) => {
    await queue.add("welcome", { name, card: "4111111111111111" }, { attempts: 2, jobId: name });
    await until("it has failed", async () => (await queue.getFailedCount()) === failed);
  };
  const [bare, cwd] = [project(), project({ "handlers/welcome.js": HANDLERS })];
  let stderr: string;
  const run = async (command, at = cwd) => {
    const args = [...command.split(" "), "--json", "--url", SHARED_URL, "--queue", q.name];
    const ended = await runCli(args, { cwd: at });
    stderr = ended.stderr;
    return jsonLines(ended.stdout);
  };

  await add("Ann", 1);
  expect(await run("dlq import --failed-jobs", bare)).toEqual([{ imported: 1 }]);
  expect(stderr).toContain("nothing in their dead letters will be masked");
  await add("Bob", 2);
  await worker.close();
  expect(await run("dlq import --failed-jobs")).toEqual([{ imported: 1 }]);
  expect(stderr).toBe("");

  const [ann, bob] = await run("dlq list");
  expect(ann).toMatchObject({
    reason: "failed",
    type: "welcome",
    messageId: "Ann",
    attempts: 2,
    failedAt: new Date((await queue.getJob("Ann")).finishedOn).toISOString(),
    error: { name: "RangeError", message: "No mailbox for Ann", stack: expect.stringContaining("    at ") },
  });
  expect(bob).toMatchObject({ cause: ann.cause, body: '{"name":"Bob","card":"[redacted]"}' });

  expect(await run("dlq replay --all")).toEqual([{ replayed: 2, skipped: 0 }]);
  expect(await run("worker --drain")).toMatchObject([{ handled: 2, dead: 0 }]);
  expect(await run("dlq import --failed-jobs")).toEqual([{ imported: 0 }]);
  expect(await queue.getFailedCount()).toBe(2);
});
