import { readFileSync, symlinkSync, mkdirSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { transformSync } from "esbuild";
import { expect } from "vitest";
import { project, ROOT, startNode } from "../support/cli.js";

export const SQLITE = "@photostructure/sqlite";

export const EXPECTED = {
  refused: true,
  ran: ["notify A1", "ship A1"],
  handled: 1,
  dead: 1,
  reasons: ["unhandled"],
  metrics: true,
};

const program = readFileSync(new URL("program.mjs", import.meta.url), "utf8");
const main = "void run(...process.argv.slice(2)).then((result) => console.log(JSON.stringify(result)));";

/** program.mjs in both module formats, each with a main file that prints its result. */
export const PROGRAM_FILES = {
  "program.mjs": program,
  "program.cjs": transformSync(program, { format: "cjs" }).code,
  "main.mjs": `import { run } from "./program.mjs"; ${main}`,
  "main.cjs": `const { run } = require("./program.cjs"); ${main}`,
};

/** A folder to deploy a bundle to. It has no package but the one that a bundle on SQLite leaves out. */
export function deployment(url, cleanUp) {
  const dir = project({}, cleanUp);
  rmSync(join(dir, "node_modules"), { recursive: true });
  if (url.startsWith("sqlite:")) {
    const link = join(dir, "node_modules", SQLITE);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(join(ROOT, "node_modules", SQLITE), link);
  }
  return dir;
}

export async function expectProgramToRun(args, { url, queue, cleanUp }) {
  const env = { NODE_PATH: "" };
  const { status, stdout, stderr } = await startNode([...args, url, queue], { env, cleanUp }).ended;
  expect(status, stderr).toBe(0);
  expect(JSON.parse(stdout)).toEqual(EXPECTED);
}
