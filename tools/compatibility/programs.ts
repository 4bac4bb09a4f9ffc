// Compiles and runs the programs that came with 1.0.0, unchanged, against the current build.
import assert from "node:assert/strict";
import * as fs from "node:fs";
import { basename, join } from "node:path";
import { type Release, ROOT, run } from "./release.js";

const TSC = join(ROOT, "node_modules/typescript/bin/tsc");
const FOLDERS = ["handlers", "scripts", "starter", "test/types"];
const COMPILER_OPTIONS = {
  ...{ strict: true, module: "nodenext", target: "es2023", types: ["node"] },
  ...{ allowJs: true, skipLibCheck: true, noEmit: true },
  typeRoots: [join(ROOT, "node_modules/@types")],
};

const node = (args: string[], cwd: string, env = {}): Promise<string> =>
  run(process.execPath, args, cwd, env);

function copyPrograms({ source }: Release, dir: string): void {
  for (const folder of FOLDERS.filter((name) => fs.existsSync(join(source, name)))) {
    fs.cpSync(join(source, folder), join(dir, folder), { recursive: true });
  }
}

const filesIn = (dir: string): string[] =>
  fs.existsSync(dir) ? fs.readdirSync(dir, { recursive: true, encoding: "utf8" }) : [];

function writeSamples({ source }: Release, dir: string): void {
  const pages = ["README.md", ...filesIn(join(source, "docs")).map((name) => `docs/${name}`)];
  for (const page of pages.filter((name) => name.endsWith(".md"))) {
    const blocks = fs.readFileSync(join(source, page), "utf8").matchAll(/^ *```ts\n([^]*?)^ *```/gm);
    for (const [at, [, code]] of [...blocks].entries()) {
      fs.writeFileSync(join(dir, `${basename(page, ".md")}-${at + 1}.ts`), `${code}\nexport {};\n`);
    }
  }
}

async function compile(dir: string): Promise<number> {
  const files = filesIn(dir).filter((name) => /\.(ts|mjs)$/.test(name) && !name.endsWith(".test.ts"));
  fs.writeFileSync(join(dir, "tsconfig.json"), JSON.stringify({ compilerOptions: COMPILER_OPTIONS, files }));
  await node([TSC, "-p", "."], dir);
  return files.length;
}

export async function compilePrograms(old: Release, scratch: string): Promise<string> {
  const addMocks = (dir: string): void =>
    fs.cpSync(join(ROOT, "tools/compatibility/mocks.ts"), join(dir, "mocks.ts"));

  // The mocks did not come with 1.0.0, so they prove something only if they compile against 1.0.0 too.
  const control = fs.mkdtempSync(join(old.dir, "control-"));
  addMocks(control);
  await compile(control).finally(() => fs.rmSync(control, { recursive: true }));

  const dir = join(scratch, "compiled");
  copyPrograms(old, dir);
  writeSamples(old, dir);
  addMocks(dir);
  return `${await compile(dir)} files`;
}

export async function runPrograms(old: Release, scratch: string): Promise<string> {
  const dir = join(scratch, "run");
  copyPrograms(old, dir);
  await node(["--test", "handlers/orders.test.mjs"], join(dir, "starter"));

  // This covers SQLite. `npm test` does the same for the other transports, from the fixtures.
  const story = join(ROOT, "test/fixtures/1.0.0/program.mjs");
  const writer = fs.mkdtempSync(join(old.dir, "story-"));
  try {
    const original = join(writer, "program.mjs");
    fs.cpSync(story, original);
    const play = (program: string, act: string, store: string): Promise<string> =>
      node([program, act, `sqlite:${join(dir, store, "queue.db")}`, "orders"], dir);
    for (const act of ["fail", "send"]) await play(original, act, "written");
    fs.cpSync(join(dir, "written"), join(dir, "copy"), { recursive: true });
    const [before, after] = [await play(original, "resume", "written"), await play(story, "resume", "copy")];
    const expected: unknown = JSON.parse(before);
    assert.deepEqual(withoutAdditions(JSON.parse(after), expected), expected);
  } finally {
    fs.rmSync(writer, { recursive: true });
  }
  return "the starter's tests, and the fixtures' program on SQLite";
}

/** A later release may add fields, so those that `model` lacks are left out. */
function withoutAdditions(value: unknown, model: unknown): unknown {
  if (typeof value !== "object" || typeof model !== "object" || !value || !model) return value;
  const inner = (name: string | number): unknown =>
    withoutAdditions(Reflect.get(value, name), Reflect.get(model, name));
  if (Array.isArray(value)) return value.map((_, at) => inner(at));
  return Object.fromEntries(Object.keys(model).map((name) => [name, inner(name)]));
}
