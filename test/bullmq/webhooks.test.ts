import { join } from "node:path";
import { expect, test } from "vitest";
import { webhookExamples } from "../../handlers/github/examples.js";
import { project, ROOT, runCli } from "../support/cli.js";
import { rig, SHARED_URL } from "./rig.js";

test("the example application handles 276 of GitHub's webhooks from a plain producer, and keeps 53", async () => {
  const q = rig();
  await q.stock().addBulk(webhookExamples().map(({ body }) => ({ name: "webhook", data: JSON.parse(body) })));
  const flags = ["--url", SHARED_URL, "--queue", q.name, "--handlers", join(ROOT, "handlers"), "--json"];
  const { status, stdout, stderr } = await runCli(["worker", "--drain", ...flags], { cwd: project() });
  expect(status, stderr).toBe(0);
  expect(JSON.parse(stdout)).toMatchObject({ handled: 276, dead: 53 });
  expect([(await q.depth()).waiting, await q.letters.count()]).toEqual([0, 53]);
}, 180_000);
