import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { table } from "../../src/cli/output/table.js";
import { duration } from "../../src/cli/output/words.js";
import { project, runCli } from "../support/cli.js";

test("a flag beats the environment, which beats the configuration file", async () => {
  const cwd = project({
    "postroom.config.ts": 'export default { url: "sqlite:file.db", queue: "q" as string };',
  });
  const made = () => ["flag.db", "env.db", "file.db"].filter((name) => existsSync(join(cwd, name)));
  const send = ["send", "--raw", "--file", "-"];
  const env = { POSTROOM_URL: "sqlite:env.db" };
  await runCli([...send, "--url", "sqlite:flag.db"], { cwd, env, input: "x" });
  expect(made()).toEqual(["flag.db"]);
  await runCli(send, { cwd, env, input: "x" });
  expect(made()).toEqual(["flag.db", "env.db"]);
  await runCli(send, { cwd, input: "x" });
  const { stdout } = await runCli(["status", "--json"], { cwd });
  expect(made()).toEqual(["flag.db", "env.db", "file.db"]);
  expect(JSON.parse(stdout)).toMatchObject({ queue: "q", waiting: 1, dead: 0 });
});

test.each([
  ["export default { concurency: 3 };", /postroom.config.ts: concurency is not an option/],
  ["export const url = 'sqlite:x.db';", /no default export/],
])("a wrong configuration file is named: %s", async (source, error) => {
  const { status, stderr } = await runCli(["status"], { cwd: project({ "postroom.config.ts": source }) });
  expect([status, stderr]).toEqual([2, expect.stringMatching(error)]);
});

test.each([
  [["wroker"], /Did you mean worker/],
  [["worker", "--concurrency", "0"], /whole number from 1/],
  [["worker", "--grace", "30"], /Give it a unit/],
  [["worker", "--grace", "soon"], /duration such as/],
  [["routes", "--queue", "a", "--queue", "b"], /one queue/],
  [["status", "--url", "amqp://me:hunter2@host"], /amqp:\/\/me:\*\*\*@host/],
  [[], /Usage/],
])("wrong usage exits 2 and prints no result: %j", async (args, error) => {
  const { status, stdout, stderr } = await runCli(args, { cwd: project() });
  expect([status, stdout, stderr]).toEqual([2, "", expect.stringMatching(error)]);
});

test("a file that is no queue is named", async () => {
  const cwd = project({ "notes.txt": "These are notes, and no database at all. ".repeat(10) });
  const { status, stderr } = await runCli(["status", "--url", "sqlite:notes.txt"], { cwd });
  expect(stderr).toContain("notes.txt");
  expect(status).not.toBe(0);
});

test("a timer that the handlers leave open does not keep a command alive", async () => {
  const cwd = project({ "handlers/a.ts": "setInterval(() => {}, 1000);" });
  expect((await runCli(["routes"], { cwd })).status).toBe(0);
});

test("init overwrites nothing", async () => {
  const cwd = project();
  await runCli(["init"], { cwd });
  writeFileSync(join(cwd, "handlers/orders.ts"), "mine");
  const { stdout } = await runCli(["init", "--json"], { cwd });
  expect(JSON.parse(stdout)).toEqual({ created: [], kept: expect.arrayContaining(["handlers/orders.ts"]) });
  expect(readFileSync(join(cwd, "handlers/orders.ts"), "utf8")).toBe("mine");
});

test("a table lines up wide characters and defuses control characters", () => {
  const rows = [
    ["注文", "1"],
    ["\x1b[2J", "20"],
  ];
  expect(table([{ title: "type" }, { title: "n", alignRight: true }], rows)).toEqual([
    "TYPE        N",
    "注文        1",
    "\\u001b[2J  20",
  ]);
});

test("a duration has its two largest units", () => {
  expect([350, 12_000, 185_000, 3_600_000, 187_200_000].map(duration)).toEqual([
    "350 ms",
    "12 s",
    "3 min 5 s",
    "1 h",
    "2 d 4 h",
  ]);
});

test.each([[["routes"]], [["explain", "--file", "-"]]])(
  "%j needs no URL, even in production",
  async (args) => {
    const cwd = project({
      "handlers/a.mjs": `import { anyMessage, listener } from "postroom";
      export default listener(anyMessage, { name: "a", handle() {} });`,
    });
    expect((await runCli(args, { cwd, env: { NODE_ENV: "production" } })).status).toBe(0);
  },
);

test.each([[["status"]], [["dlq", "summary", "--all"]]])(
  "%j says so when the queue that it found empty is only the default file",
  async (args) => {
    const cwd = project();
    const { status, stderr } = await runCli(args, { cwd });
    expect([status, stderr]).toEqual([0, expect.stringContaining(join(cwd, ".postroom/queue.db"))]);
  },
);
