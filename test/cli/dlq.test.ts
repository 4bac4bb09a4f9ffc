import { execFile } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { pino } from "pino";
import { createPostroom } from "postroom";
import { describe, expect, onTestFinished, test } from "vitest";
import { createProgram } from "../../src/cli/program.js";
import { exported, many } from "../dead-letters/rig.js";
import { CLI, jsonLines, project, runCli, startCli, startNode } from "../support/cli.js";
import { collect, until } from "../support/wait.js";

const HANDLERS = {
  "handlers/job.js": `
    import { handler, message } from "postroom";
    import { z } from "zod";
    export const work = handler(message("Job", z.object({ n: z.number() })), { name: "work", handle() {} });`,
};

const invalid = exported("bad", {
  reason: "invalid",
  cause: "bbbbbbbb",
  step: null,
  error: { name: "InvalidPayload", message: "Invalid Job: n: expected a number", stack: "" },
  issues: [
    { path: "n", message: "expected a number" },
    { path: "to.city", message: "required" },
  ],
  redact: ["card"],
  body: '{"id":9007199254740993,"price":19.90,"n":"one","card":"4111-1111","to":{}}',
});

async function setUp(letters, files = {}) {
  const cwd = project(files);
  const room = createPostroom({ url: `sqlite:${cwd}/.postroom/queue.db`, logger: pino({ level: "silent" }) });
  onTestFinished(() => room.close());
  await room.deadLetters().import(letters);
  return { cwd, room, dlq: (...args) => runCli(["dlq", ...args], { cwd }) };
}

describe("reading, with no handlers folder", () => {
  test("summary gives each cause with a command that lists it", async () => {
    const { cwd, dlq } = await setUp([...many(3), invalid]);
    const { stdout } = await dlq("summary", "--where", '{"n":{"$ne":0}}', "--queue", "default");
    expect(stdout).toContain('3 dead letters in queue "default", 2 causes');
    expect(stdout).toContain('2 dead letters (67%)  failed in "work"  cause aaaaaaaa');
    const [, command] = /postroom (dlq list .*)/.exec(stdout);
    const listed = await promisify(execFile)("sh", ["-c", `"$0" "$1" ${command}`, process.execPath, CLI], {
      cwd,
    });
    expect(listed.stdout.match(/^\S+/gm)).toEqual(["ID", "letter-1", "letter-2"]);
  });

  test("show points at the failing fields, and masks unless told to reveal", async () => {
    const { dlq } = await setUp([{ ...invalid, completed: ["audit"] }]);
    const { stdout } = await dlq("show", "bad");
    expect(stdout).toContain("completed   audit");
    expect(stdout).toContain(`
    "id": 9007199254740993,
    "price": 19.90,
>   "n": "one",
         ^^^^^ expected a number
    "card": "[redacted]",
>   "to": {}
          ^^ to.city is missing: required
`);
    expect(jsonLines((await dlq("show", "bad", "--reveal", "--json")).stdout)[0].body).toBe(invalid.body);
  });

  test("no text from a message can control the terminal", async () => {
    const evil = "\x1b]0;x\x07";
    const error = { name: evil, message: evil, stack: `    at ${evil}` };
    const fields = {
      type: evil,
      step: evil,
      key: evil,
      body: evil,
      headers: { [evil]: evil },
      completed: [evil],
    };
    const { dlq } = await setUp([
      exported("x", { ...fields, error, issues: [{ path: evil, message: evil }] }),
    ]);
    for (const { stdout } of await Promise.all([dlq("show", "x"), dlq("list"), dlq("summary")])) {
      expect(stdout).toContain("\\u001b");
      expect(stdout).not.toContain("\x1b");
    }
  });
});

test("a mistake selects nothing", async () => {
  const { dlq, room } = await setUp(many(2));
  for (const [args, status, words] of [
    [["replay"], 2, "or --all"],
    [["discard", "--yes", "--cause", ""], 2, "--cause is ''"],
    [["replay", "--since", "2x"], 2, "--since is '2x'"],
    [["replay", "--where", "{n:1}"], 2, "--where is not JSON"],
    [["replay", "--grep", "a", "--grep", "n"], 2, "only once"],
    [["replay", "--cause", "aaaaaaab"], 0, 'None has the cause "aaaaaaab". Did you mean "aaaaaaaa"?'],
    [["show", "letter"], 1, 'no dead letter with the id "letter"'],
  ]) {
    const result = await dlq(...args);
    expect([args, result.status, result.stdout + result.stderr]).toEqual([
      args,
      status,
      expect.stringContaining(words),
    ]);
  }
  expect(await room.status()).toMatchObject({ waiting: 0, dead: 2 });
});

describe("replay", () => {
  test("tries, skips what an edit does not fix, and takes a new body", async () => {
    const { dlq, room } = await setUp([...many(2), invalid], { ...HANDLERS, "new.json": '{"n":1}' });
    const { stdout } = await dlq("replay", "--all", "--dry-run");
    expect(stdout).toContain("cause aaaaaaaa (failed): 2 would pass, 0 would fail");
    expect(stdout).toContain("1 still invalid, such as bad");
    expect(stdout).toContain("cannot know whether a handler will succeed");
    const patched = await dlq("replay", "--all", "--patch", '{"x":1}', "--json");
    expect(patched).toMatchObject({ status: 0, stdout: '{"replayed":2,"skipped":1}\n' });
    expect(patched.stderr).toContain("Skipped 1 that the edit did not fix");
    expect((await dlq("replay", "--id", "bad", "--body", "new.json")).stdout).toContain(
      "Replayed 1 dead letter",
    );
    expect(await room.status()).toMatchObject({ waiting: 3, dead: 0 });
  });

  test("logs its progress, and on Ctrl-C says how far it got", async () => {
    const { cwd, room } = await setUp(many(1000));
    const run = startCli(["dlq", "replay", "--all", "--rate", "10"], { cwd });
    await until("progress is logged", () => run.stderr.includes('"secondsLeft"'));
    run.child.kill("SIGINT");
    const { status, stdout } = await run.ended;
    const { waiting, dead } = await room.status();
    expect([status, waiting + dead]).toEqual([1, 1000]);
    expect(stdout).toContain(`Replayed ${waiting} dead letters`);
    expect(stdout).toContain(`Stopped with ${dead} dead letters to go`);
  });
});

test("discard shows what it will delete, and needs a yes", async () => {
  const { cwd, dlq, room } = await setUp([...many(2), invalid], {
    "terminal.cjs": "process.stdin.isTTY = true;",
  });
  const answer = (input) =>
    startNode(["-r", "./terminal.cjs", CLI, "dlq", "discard", "--cause", "aaaaaaaa"], { cwd, input }).ended;
  const [unasked, ...refused] = await Promise.all([dlq("discard", "--all"), answer("\n"), answer("")]);
  expect(unasked).toMatchObject({
    status: 2,
    stderr: expect.stringContaining("Add --yes to delete 3 dead letters"),
  });
  for (const result of refused)
    expect(result).toMatchObject({ status: 1, stdout: "Nothing was discarded.\n" });
  expect(await room.status()).toMatchObject({ dead: 3 });

  const agreed = await answer("y\n");
  expect(agreed.stderr).toMatch(/2 +aaaaaaaa +failed +Job +It is down\.[^]*Delete 2 dead letters/);
  expect(agreed.stdout).toContain("Discarded 2 dead letters");
  expect((await dlq("discard", "--all", "--yes", "--json")).stdout).toBe('{"discarded":1}\n');
});

describe("export and import", () => {
  test("lose nothing, and are safe to repeat", async () => {
    const odd = exported("odd", {
      body: "\ufeff\u2028\x85\ud800 ",
      headers: JSON.parse('{"__proto__":"x"}'),
    });
    const binary = exported("binary", {
      body: undefined,
      bodyBase64: "//4AgA==",
      key: "\ufffd",
      keyBase64: "yA==",
    });
    const letters = [invalid, odd, binary, exported("tombstone", { body: null })];
    const [from, to] = [await setUp(letters), await setUp([])];
    const input = (await from.dlq("export")).stdout;
    const pipe = (...flags) => runCli(["dlq", "import", "--file", "-", ...flags], { cwd: to.cwd, input });
    expect((await pipe("--json")).stdout).toBe('{"imported":4}\n');
    expect((await pipe()).stdout).toContain("4 were there already");
    expect(await collect(to.room.deadLetters().list({}, { reveal: true }))).toEqual(letters);
  });

  test("one bad line imports nothing, and every bad line is named", async () => {
    const { cwd, dlq, room } = await setUp([]);
    const lines = [exported("good"), exported("new", { version: 2 }), { id: "x" }].map((each) =>
      JSON.stringify(each),
    );
    writeFileSync(join(cwd, "letters.jsonl"), [...lines, lines[0].slice(0, 50)].join("\n"));
    const { status, stderr } = await dlq("import", "--file", "letters.jsonl");
    expect(status).toBe(1);
    expect(stderr).toMatch(/line 2: .*format version 2.*\n.*line 3: .*is missing.*\n.*line 4: /);
    expect(await room.status()).toMatchObject({ dead: 0 });
  });
});

test("every dlq command's help has an example", () => {
  const { commands } = createProgram().commands.find((command) => command.name() === "dlq");
  expect(commands).toHaveLength(7);
  for (const command of commands) {
    let help = "";
    command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp();
    expect(help).toMatch(new RegExp(`Examples?:\\n  postroom dlq ${command.name()}`));
  }
});

test.each([
  ["control characters", "\u0001", "\\u0001"],
  ["lines and surrogate pairs", "😀a\r\n", "😀a\n  "],
])("show prints a large body of %s whole, in a small heap", async (_, unit, shown) => {
  const cwd = project();
  const url = `sqlite:${join(cwd, "queue.db")}`;
  const times = Math.floor(6e6 / unit.length);
  const room = createPostroom({ url });
  await room.deadLetters().import([exported("large", { body: unit.repeat(times) })]);
  await room.close();
  const env = { NODE_OPTIONS: "--max-old-space-size=48" };
  const { status, stdout } = await runCli(["dlq", "show", "large", "--url", url], { cwd, env });
  expect(status).toBe(0);
  expect(stdout.includes(`bytes\n  ${shown.repeat(times)}\n`)).toBe(true);
});
