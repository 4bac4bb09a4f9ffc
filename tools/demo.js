// `npm start`: GitHub's example webhooks through the real command line, on the queue "demo".
import { spawnSync } from "node:child_process";
import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { createJiti } from "jiti";
import { table } from "../dist/cli/output/table.js";

const FILE = ".postroom/webhooks.jsonl";

// Silence the log: the summary describes the dead letters better.
const env = { POSTROOM_LOG_LEVEL: "fatal", ...process.env };

function run(command, output) {
  const args = ["dist/cli/main.js", ...command.split(" "), "--queue", "demo"];
  const { status, stdout, stderr } = spawnSync(process.execPath, args, {
    env,
    stdio: ["ignore", output, output],
  });
  if (status === 0) return stdout;
  if (stderr) process.stderr.write(stderr);
  process.exit(status ?? 1);
}

function show(command) {
  console.log(`\n$ postroom ${command} --queue demo`);
  run(command, "inherit");
}

// Whatever an earlier run left behind.
if (JSON.parse(run("status --json", "pipe")).waiting > 0) run("worker --drain", "pipe");
run("dlq discard --all --yes", "pipe");
rmSync(".postroom/feed.log", { force: true });

const { webhookExamples } = await createJiti(import.meta.url).import("../handlers/github/examples.ts");
const lines = webhookExamples().map(({ body }) => `${body}\n`);
mkdirSync(".postroom", { recursive: true });
writeFileSync(FILE, lines.join(""));

console.log(`GitHub's ${lines.length} example webhooks, checked against GitHub's own JSON Schemas.`);
show(`send --raw --file ${FILE}`);
show("worker --drain");

// One line for each cause keeps the totals on the screen.
const causes = String(run("dlq summary --json", "pipe")).split("\n").filter(Boolean).map(JSON.parse);
const columns = [
  { title: "count", alignRight: true },
  { title: "cause" },
  { title: "first issue", shrinks: true },
];
const rows = causes.map(({ count, cause, error }) => [
  String(count),
  cause,
  error.replace(/^Invalid \S+ |;.*/g, ""),
]);
console.log(`\nThe dead letters by cause:\n${table(columns, rows).join("\n")}`);

console.log(`
The handlers wrote .postroom/feed.log. Try next:
  npx postroom dlq summary --queue demo                  each cause in full
  npx postroom dlq list --queue demo --limit 5           the oldest five; \`dlq show ID\` opens one
  npx postroom console --queue demo                      the same in a browser
  npx postroom routes                                    what runs for each type
  npx postroom dlq replay --queue demo --all --dry-run   what a replay would fix, once you add the README's repair`);
