import { expect, test } from "vitest";
import { jsonLines, project, runCli, startCli } from "../support/cli.js";
import { until } from "../support/wait.js";

const HANDLERS = `
  import { randomUUID } from "node:crypto";
  import { handler, inbound, message } from "postroom";
  import { z } from "zod";
  const schema = z.object({ total: z.number(), card: z.string(), ref: z.string().default(randomUUID) });
  const Paid = message("paid", schema, { redact: ["card"], queue: "elsewhere" });
  export const hooks = inbound("hooks", {
    type: (r) => r.value.kind,
    payload: ({ object }) => ({ total: object.amount, card: object.pan }),
  });
  export const book = handler(Paid, {
    name: "book",
    handle(paid) {
      throw new Error("The ledger is down.");
    },
  });`;

const event = (amount) => JSON.stringify({ kind: "paid", object: { amount, pan: "4111222233334444" } });

function scene() {
  const cwd = project({
    "handlers/paid.mjs": HANDLERS,
    "postroom.config.mjs": "export default { retry: { attempts: 1 } };",
  });
  async function run(args, input = "") {
    const { status, stdout, stderr } = await runCli(args, { cwd, input });
    expect(status, stderr).toBe(0);
    return stdout;
  }
  return { cwd, run };
}

test("routes and explain show how a queue is read", { timeout: 60_000 }, async () => {
  const { run } = scene();
  expect(await run(["routes"])).toContain('queue "hooks", if its type function selects it, with payload');
  const explain = (queue, input) => run(["explain", "--queue", queue, "--file", "-", "--json"], input);
  expect(jsonLines(await explain("hooks", event(5)))).toMatchObject([
    { type: "paid", outcome: "done", inbound: true },
  ]);
  const guessed = await run(["explain", "--file", "-"], '{"type":"paid","total":5,"data":{}}');
  expect(guessed).toMatch(/Only the field "data" was read.*inbound/);
});

test(
  "the send command stores a fresh default, and keeps other numbers as written",
  { timeout: 60_000 },
  async () => {
    const { run } = scene();
    await run(["send", "paid", '{"total":19.90,"card":"x"}']);
    await run(["worker", "--drain", "--queue", "elsewhere"]);
    const [letter] = jsonLines(await run(["dlq", "list", "--queue", "elsewhere", "--json", "--reveal"]));
    expect(letter.body).toMatch(/^\{"total":19\.90,"card":"x","ref":"[\w-]{36}"\}$/);
  },
);

test(
  "the console shows and filters the payload that inbound picks, masked",
  { timeout: 60_000 },
  async () => {
    const { cwd, run } = scene();
    await run(["send", "--queue", "hooks", "--file", "-"], `${event(5)}\n${event(6)}`);
    await run(["worker", "--drain", "--queue", "hooks"]);
    const server = startCli(["console", "--port", "0", "--queue", "hooks"], { cwd });
    await until("the console prints its URL", () => server.stdout.endsWith("\n"));
    const ask = async (path) => (await fetch(`${server.stdout.trim()}api/${path}`)).json();
    const search = (where) => ask(`search?queue=hooks&where=${encodeURIComponent(JSON.stringify(where))}`);

    const found = await search({ total: 6 });
    expect(found.total).toBe(1);
    expect((await search({ card: "4111222233334444" })).total).toBe(0);
    const opened = await ask(`letter?queue=hooks&id=${found.oldestId}`);
    expect(JSON.parse(opened.payload.text)).toEqual({ total: 6, card: "[redacted]" });
    expect(JSON.stringify(opened)).not.toContain("4111");
    expect((await ask("routes")).routes).toMatchObject([{ type: "paid", inbound: [{ queue: "hooks" }] }]);
  },
);
