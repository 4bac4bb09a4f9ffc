// Locks the JSON fields and metric names that users' scripts and dashboards read. `npm run api` rewrites the report.
import { join } from "node:path";
import { pino } from "pino";
import { createPostroom, handler, message } from "postroom";
import { expect, onTestFinished, test } from "vitest";
import { z } from "zod";
import { jsonLines, project, ROOT, runCli } from "../support/cli.js";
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

async function commandFields() {
  const input = ['{"type":"T","data":{"n":1}}', '{"type":"T","data":{"n":"x"}}', '{"type":"T","data":{"n":2}}'];
  const cwd = project({ "handlers/t.ts": HANDLERS, "in.jsonl": input.join("\n") });
  const lines = [];
  let exported = "";
  for (const command of COMMANDS) {
    const args = [...command.replace("letters.jsonl", "-").split(" "), "--json"];
    const { stdout } = await runCli(args, { cwd, input: exported });
    if (command === "dlq export") exported = stdout;
    const paths = new Set(jsonLines(stdout).flatMap((value) => pathsOf(value)));
    const fields = [...paths].filter((path) => path !== "" && !path.endsWith("[]")).sort();
    expect(fields, command).not.toEqual([]);
    lines.push(`- \`${command}\`: ${fields.map((field) => `\`${field}\``).join(", ")}`);
  }
  return lines;
}

async function metrics() {
  const T = message("T", z.object({ hold: z.boolean().optional() }));
  const [held, scraped] = [gate(), gate()];
  const handle = ({ hold }) => hold && (held.open(), scraped.opened);
  const room = createPostroom({
    url: `sqlite:${join(project(), "queue.db")}`,
    handlers: [handler(T, { name: "h", handle })],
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

test("the JSON fields and the metrics are those of the report", { timeout: 240_000 }, async () => {
  const report = [
    "# Output report",
    "",
    "Written by `npm run api` from a real run. Fields that only some dead letters have are in [the API report](postroom.api.md).",
    "",
    "## Fields with `--json`",
    "",
    ...(await commandFields()),
    "",
    "## Metrics",
    "",
    ...(await metrics()).sort(),
    "",
  ];
  await expect(report.join("\n")).toMatchFileSnapshot(join(ROOT, "api/output.md"));
});
