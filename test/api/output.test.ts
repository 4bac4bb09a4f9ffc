// Locks the JSON fields and metric names that users' scripts and dashboards read. `npm run api` rewrites the report.
import { join } from "node:path";
import pg from "pg";
import { pino } from "pino";
import { createPostroom, handler, message, throttle } from "postroom";
import { expect, onTestFinished, test } from "vitest";
import { z } from "zod";
import { freshDatabase } from "../outbox/rig.js";
import { jsonLines, project, ROOT, runCli, startCli } from "../support/cli.js";
import { gate, until } from "../support/wait.js";

const HANDLERS = `
import { action, handler, listener, message, rules } from "postroom";
import { z } from "zod";
export const T = message("T", z.object({ n: z.number() }), { aliases: ["Tee"] });
export const steps = [
  handler(T, { name: "h", canHandle: (m) => m.n === 1, retry: { attempts: 1 }, handle() { throw new Error("no"); } }),
  handler(T, { name: "rest", handle() {} }),
  listener(T, { name: "l", handle() {} }),
  action(T, { name: "a", handle() {} }),
  rules({ group: "g", type: "T", rules: [{ id: 1, when: { n: 2 }, then: "a" }] }),
];`;

/** Everything that adds fields to `routes` and `explain`. */
const STAGED_HANDLERS = `
import { action, database, handler, inbound, listener, message, rules, schedule, throttle } from "postroom";
import { z } from "zod";
export const T = message("T", z.object({ n: z.number() }));
const stages = {
  throttle: throttle("t", { max: 1, per: 1000, localConcurrency: 1 }),
  transaction: database("db", () => {}),
};
const batch = { size: 2, wait: 1, handle() {} };
export const steps = [
  handler(T, { name: "h", ...stages, batch }),
  listener(T, { name: "l", ...stages, batch }),
  action(T, { name: "a", ...stages, handle() {} }),
  rules({ group: "g", type: "T", rules: [{ id: 1, when: { n: 2 }, then: "a" }] }),
  inbound("default", { type: T }),
  schedule(T, { name: "s", cron: "0 3 * * *", payload: { n: 1 } }),
];`;

const COMMANDS = [
  "send --raw --file in.jsonl",
  "status",
  "peek",
  "check",
  "routes",
  "explain --file in.jsonl",
  "worker --drain",
  "dlq summary",
  "dlq list",
  "dlq export",
  "dlq replay --all --dry-run",
  "dlq replay --limit 1",
  "dlq discard --all --yes",
  "dlq import --file letters.jsonl",
  "migrate --print",
  "init",
];

function pathsOf(value, path = "") {
  if (Array.isArray(value)) return [path, ...value.flatMap((item) => pathsOf(item, `${path}[]`))];
  if (typeof value !== "object" || value === null) return [path];
  return [path, ...Object.entries(value).flatMap(([name, item]) => pathsOf(item, path ? `${path}.${name}` : name))];
}

function describeFields(command, stdout) {
  const paths = new Set(jsonLines(stdout).flatMap((value) => pathsOf(value)));
  const fields = [...paths].filter((path) => path !== "" && !path.endsWith("[]")).sort();
  expect(fields, command).not.toEqual([]);
  return `- \`${command}\`: ${fields.map((field) => `\`${field}\``).join(", ")}`;
}

async function commandFields() {
  const input = ['{"type":"T","data":{"n":1}}', '{"type":"T","data":{"n":"x"}}', '{"type":"T","data":{"n":2}}'];
  const cwd = project({ "handlers/t.ts": HANDLERS, "in.jsonl": input.join("\n") });
  const lines = [];
  let exported = "";
  for (const command of COMMANDS) {
    const args = [...command.replace("letters.jsonl", "-").split(" "), "--json"];
    const { stdout } = await runCli(args, { cwd, input: exported });
    if (command === "dlq export") exported = stdout;
    lines.push(describeFields(command, stdout));
  }
  const served = startCli(["console", "--port", "0", "--json"], { cwd });
  await until("the console prints its URL", () => served.stdout.endsWith("\n"));
  return [...lines, describeFields("console", served.stdout)];
}

/** Runs each command in turn, and describes its output. */
async function fieldsOf(commands, options) {
  const lines = [];
  for (const command of commands) {
    const { stdout } = await runCli([...command.split(" "), "--json"], options);
    lines.push(describeFields(command, stdout));
  }
  return lines;
}

async function optionalFields() {
  const cwd = project({ "handlers/t.ts": STAGED_HANDLERS, "array.json": '[{"n":2}]' });
  const room = createPostroom({ url: `sqlite:${join(cwd, ".postroom/queue.db")}` });
  await room.sendRaw([{ body: Uint8Array.of(255) }]).finally(() => room.close());
  return fieldsOf(["routes", "explain --file array.json", "peek --reveal"], { cwd });
}

async function outboxFields(outbox) {
  const cwd = project();
  const options = { cwd, env: { POSTROOM_URL: `sqlite:${join(cwd, "queue.db")}`, POSTROOM_OUTBOX_URL: outbox } };
  const migrated = await fieldsOf(["migrate"], options);
  const pool = new pg.Pool({ connectionString: outbox });
  const transaction = await pool.connect();
  await transaction.query("BEGIN");
  for (const url of [options.env.POSTROOM_URL, `sqlite:${join(cwd, "other.db")}`]) {
    const room = createPostroom({ url, outbox });
    await room.sendRaw([{ body: "{}" }], { transaction }).finally(() => room.close());
  }
  await transaction.query("COMMIT");
  transaction.release();
  await pool.end();
  return [...migrated, ...(await fieldsOf(["status", "relay --drain"], options))];
}

async function metrics(outbox) {
  const T = message("T", z.object({ hold: z.boolean().optional() }));
  const [held, scraped] = [gate(), gate()];
  const handle = ({ hold }) => hold && (held.open(), scraped.opened);
  const room = createPostroom({
    url: `sqlite:${join(project(), "queue.db")}`,
    outbox,
    handlers: [handler(T, { name: "h", throttle: throttle("t", { max: 100, per: 1000 }), handle })],
    breaker: { failures: 1, pause: 1000 },
    logger: pino({ enabled: false }),
  });
  onTestFinished(() => room.close());
  const { port } = await room.work({ port: 0, host: "127.0.0.1" });
  await room.send(T, {});
  await room.send(T, { hold: true });
  await held.opened;
  await until("one is handled", async () => (await room.status()).waiting === 1);
  const text = await (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
  scraped.open();
  return Array.from(text.matchAll(/^# TYPE (postroom_\w+) (\w+)/gm), ([, name, kind]) => {
    const [, labels = ""] = new RegExp(`^${name}(?:_count)?\\{(.*)\\}`, "m").exec(text) ?? [];
    const names = Array.from(labels.matchAll(/(\w+)="/g), ([, label]) => `\`${label}\``).sort();
    return `- \`${name}\`, a ${kind}${names.length > 0 ? ` by ${names.join(", ")}` : ""}`;
  });
}

test("the JSON fields and the metrics are those of the report", { timeout: 480_000 }, async () => {
  const outbox = await freshDatabase();
  const report = [
    "# Output report",
    "",
    "Written by `npm run api` from a real run. Fields that only some dead letters have are in [the API report](postroom.api.md).",
    "",
    "## Fields with `--json`",
    "",
    ...(await commandFields()),
    "",
    "`status --all` has the fields of `status`, and `dlq import --failed-jobs` those of `dlq import`.",
    "",
    "### With throttles, batches, transactions, schedules, `inbound`, an array of items or a binary body",
    "",
    ...(await optionalFields()),
    "",
    "### With `--outbox`",
    "",
    ...(await outboxFields(outbox)),
    "",
    "## Metrics",
    "",
    ...(await metrics(outbox)).sort(),
    "",
  ];
  await expect(report.join("\n")).toMatchFileSnapshot(join(ROOT, "api/output.md"));
});
