// Time from launching a worker to its first message, as a ratio to another release in the same run:
//   npx jiti bench/launch.ts OLD.tgz NEW.tgz [ROUNDS]
// "Cold" has an empty compile cache, as a new container does.
import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";

const [oldTarball, newTarball, rounds = "15"] = process.argv.slice(2);
if (!oldTarball || !newTarball) throw new Error("Name two tarballs: the older release, and then the newer.");

const define = (api: string): string => `const { createPostroom, handler, message } = ${api};
  const Job = message("Job", z.object({}));
  const run = handler(Job, { name: "run", handle() {
    const { user, system } = process.cpuUsage();
    console.log(JSON.stringify({ wall: performance.now(), cpu: (user + system) / 1000 }));
  } });`;
const imports = 'import * as api from "postroom"; import { z } from "zod";';
const drain = "const room = createPostroom({ handlers: [run] }); void room.drain().then(() => room.close());";
const FILES = {
  "package.json": '{"type":"module"}',
  "tsconfig.json": '{"compilerOptions":{"strict":true}}',
  "handlers/job.ts": `${imports} ${define("api")} export { Job, run };`,
  "main.mjs": `${imports} ${define("api")} ${drain}`,
  "main.cjs": `const { z } = require("zod"); ${define('require("postroom")')} ${drain}`,
};
const CLI = "node_modules/postroom/dist/cli/main.js";
const CASES = {
  "command line, cold": [CLI, "worker", "--drain"],
  "command line, warm": [CLI, "worker", "--drain"],
  "library, ES module": ["main.mjs"],
  "library, CommonJS": ["main.cjs"],
};

const root = mkdtempSync(join(tmpdir(), "postroom-launch-"));

function install(tarball: string): string {
  const cwd = mkdtempSync(join(root, "app-"));
  mkdirSync(join(cwd, "handlers"));
  for (const [path, text] of Object.entries(FILES)) writeFileSync(join(cwd, path), text);
  execFileSync("npm", ["install", "--ignore-scripts", "--prefer-offline", resolve(tarball), "zod"], { cwd });
  return cwd;
}

function launch(cwd: string, args: string[], cold: boolean): { wall: number; cpu: number } {
  const node = (list: string[], TMPDIR: string): string =>
    execFileSync(process.execPath, list, {
      cwd,
      encoding: "utf8",
      stdio: "pipe",
      env: { ...process.env, TMPDIR, POSTROOM_LOG_LEVEL: "silent" },
    });
  node([CLI, "send", "Job", "{}"], root);
  return JSON.parse(node(args, cold ? mkdtempSync(join(root, "cold-")) : root).split("\n")[0] ?? "");
}

const median = (values: number[]): number => values.sort((a, b) => a - b)[values.length >> 1] ?? NaN;

try {
  const sides = [install(oldTarball), install(newTarball)];
  for (const [name, args] of Object.entries(CASES)) {
    const runs = Array.from({ length: Number(rounds) }, () =>
      sides.map((cwd) => launch(cwd, args, name.endsWith("cold"))),
    );
    // CPU time leaves out child processes, such as esbuild's.
    const figures = (["wall", "cpu"] as const).map((measure) => {
      const [before = NaN, after = NaN] = [0, 1].map((side) =>
        median(runs.map((run) => run[side]![measure])),
      );
      return `${measure} ${before.toFixed(0)} -> ${after.toFixed(0)} ms (${(after / before).toFixed(2)}x)`;
    });
    console.log(`${name}: ${figures.join(", ")}`);
  }
} finally {
  rmSync(root, { recursive: true });
}
