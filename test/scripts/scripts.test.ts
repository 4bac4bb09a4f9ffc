import { readFileSync } from "node:fs";
import { join } from "node:path";
import { createPostroom } from "postroom";
import { expect, onTestFinished, test } from "vitest";
import { exported } from "../dead-letters/rig.js";
import { project, ROOT, startNode } from "../support/cli.js";
import { until } from "../support/wait.js";

const { scripts } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));

function setUp() {
  const dir = project();
  const env = { POSTROOM_URL: `sqlite:${dir}/q.db`, LEDGER_FILE: `${dir}/ledger.jsonl` };
  const room = createPostroom({ url: env.POSTROOM_URL });
  onTestFinished(() => room.close());
  /** What `npm run NAME` starts, without the build before it. */
  const start = (name, ...args) => {
    const [program, ...words] = scripts[name].split(" ");
    return startNode([join(ROOT, "node_modules/.bin", program), ...words, ...args], { env });
  };
  return { room, start, run: (...args) => start(...args).ended };
}

test("produce sends, and the worker handles until SIGTERM", async () => {
  const { room, start, run } = setUp();
  expect(await run("produce", "25")).toMatchObject({ status: 0, stdout: "Sent 25.\n" });
  await room.sendRaw([{ body: '{"type":' }]);
  const worker = start("worker");
  await until("the queue is empty", async () => (await room.status()).waiting === 0);
  worker.child.kill("SIGTERM");
  const { status, stdout, stderr } = await worker.ended;
  expect([status, stdout]).toEqual([0, "Handled 25, dead 1.\n"]);
  expect(stderr).toMatch(/^Dead letter \w+: malformed/m);
});

test("replay replays a selection only if it passes a dry run", async () => {
  const { room, run } = setUp();
  const update = { type: "UI_UPDATE", recordType: "UI_UPDATE" };
  await room
    .deadLetters()
    .import([
      exported("good", { ...update, body: '{"TransactionId":"t","StatusValue":1}' }),
      exported("bad", { ...update, cause: "bbbbbbbb" }),
    ]);
  const [none, all, tried] = await Promise.all([
    run("replay"),
    run("replay", "--all"),
    run("replay", "--cause", "aaaaaaaa", "--dry-run"),
  ]);
  expect(none).toMatchObject({ status: 1, stderr: expect.stringContaining("Say which dead letters") });
  expect(all).toMatchObject({ status: 1, stdout: expect.stringContaining("1 would pass and 1 would fail") });
  expect(tried).toMatchObject({
    status: 0,
    stdout: expect.stringContaining("1 would pass and 0 would fail"),
  });
  expect(await room.status()).toMatchObject({ waiting: 0, dead: 2 });

  expect((await run("replay", "--cause", "aaaaaaaa")).stdout).toContain("Replayed 1.");
  expect((await run("worker", "--drain")).stdout).toBe("Handled 1, dead 0.\n");
});
