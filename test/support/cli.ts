import { spawn } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { onTestFinished } from "vitest";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
export const CLI = join(ROOT, "dist/cli/main.js");

// Concurrent tests must pass their own context's `onTestFinished` as `cleanUp` to these functions.

/** A temporary user's project that can import postroom (as built) and zod. `files` maps paths to text. */
export function project(files = {}, cleanUp = onTestFinished) {
  const dir = mkdtempSync(join(tmpdir(), "postroom-test-"));
  cleanUp(() => rmSync(dir, { recursive: true, force: true, maxRetries: 5 }));
  mkdirSync(join(dir, "node_modules"));
  symlinkSync(ROOT, join(dir, "node_modules/postroom"));
  symlinkSync(join(ROOT, "node_modules/zod"), join(dir, "node_modules/zod"));
  for (const [path, content] of Object.entries({ "package.json": '{"type":"module"}', ...files })) {
    mkdirSync(dirname(join(dir, path)), { recursive: true });
    writeFileSync(join(dir, path), content);
  }
  return dir;
}

/** Starts Node with `args`. The process is killed when the test ends. */
export function startNode(args, { cwd = ROOT, env = {}, input = "", cleanUp = onTestFinished } = {}) {
  const inherited = { ...process.env, NODE_ENV: undefined, POSTROOM_URL: undefined };
  const child = spawn(process.execPath, args, { cwd, env: { ...inherited, ...env } });
  const run = { child, stdout: "", stderr: "", ended: undefined };
  child.stdout.setEncoding("utf8").on("data", (text) => (run.stdout += text));
  child.stderr.setEncoding("utf8").on("data", (text) => (run.stderr += text));
  child.stdin.on("error", () => {}).end(input);
  run.ended = new Promise((resolve) => {
    child.on("close", (status, signal) =>
      resolve({ status, signal, stdout: run.stdout, stderr: run.stderr }),
    );
  });
  cleanUp(async () => {
    child.kill("SIGKILL");
    await run.ended;
  });
  return run;
}

export const startCli = (args, options = {}) => startNode([CLI, ...args], options);

/** Runs the built command line to its end: `{ status, signal, stdout, stderr }`. */
export const runCli = (args, options = {}) => startCli(args, options).ended;

export const jsonLines = (text: string) =>
  text
    .split("\n")
    .filter(Boolean)
    .map((line) => JSON.parse(line));
