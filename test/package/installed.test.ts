// The package as a user gets it: packed, installed in an empty folder with install scripts off, and run.
import { exec } from "node:child_process";
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, dirname, join } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { ROOT } from "../support/cli.js";

const LTS = "24";
const dir = mkdtempSync(join(tmpdir(), "postroom-installed-"));
const tool = (name) => join(ROOT, "node_modules/.bin", name);
let tarball;

// What `npm test` and the test runner put in the environment would point npm and `node --test` back at them.
const clean = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^(npm_(package|lifecycle|config_local)|NODE_ENV|POSTROOM_URL)/.test(name),
  ),
);

async function sh(command, { cwd = dir, node = process.execPath } = {}) {
  const env = { ...clean, FORCE_COLOR: undefined, PATH: `${dirname(node)}${delimiter}${process.env.PATH}` };
  const failed = (error) => Promise.reject(new Error(`${command}\n${error.stdout}\n${error.stderr}`));
  return (await promisify(exec)(command, { cwd, env }).catch(failed)).stdout;
}

beforeAll(async () => {
  // `npm pack` in the checkout would run `prepare`, and rebuild dist/ under the other tests.
  const { files, ...manifest } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
  const staged = mkdtempSync(join(dir, "staged-"));
  await sh(`cp -R ${[...files, "README.md", "LICENSE"].join(" ")} "${staged}"`, { cwd: ROOT });
  writeFileSync(join(staged, "package.json"), JSON.stringify({ ...manifest, files, scripts: {} }));
  tarball = join(dir, (await sh(`npm pack --silent --pack-destination "${dir}"`, { cwd: staged })).trim());
  rmSync(staged, { recursive: true });

  writeFileSync(join(dir, "package.json"), '{ "private": true }');
  const lts = `node-${process.platform === "darwin" && process.arch === "arm64" ? "bin-darwin" : process.platform}-${process.arch}`;
  const flags = "--ignore-scripts --prefer-offline --no-audit --no-fund";
  await sh(`npm install ${flags} "${tarball}" zod @types/node@20`);
  await sh(`npm install ${flags} --prefix lts ${lts}@${LTS}`);
}, 400_000);

afterAll(() => rmSync(dir, { recursive: true, force: true }));

describe.each([
  ["this Node, in a CommonJS project", "commonjs", () => process.execPath],
  [`Node ${LTS}, in an ESM project`, "module", () => join(dir, "lts/node_modules/.bin/node")],
])("on %s", { timeout: 240_000 }, (_, type, nodePath) => {
  test("the commands that init prints lead to a replayed dead letter", async () => {
    const [cwd, node] = [mkdtempSync(join(dir, "app-")), nodePath()];
    expect(existsSync(node)).toBe(true);
    writeFileSync(join(cwd, "package.json"), JSON.stringify({ type }));
    const printed = await sh("npx --no postroom init", { cwd, node });
    const outputs = [];
    for (const [, command] of printed.matchAll(/^ {2}((?:npx|node) .*)/gm))
      outputs.push(await sh(command, { cwd, node }));
    expect(outputs).toEqual([
      expect.stringContaining("3"),
      expect.stringContaining("2 handled, 0 ignored, 0 retried, 1 dead letter"),
      expect.stringContaining("total"),
      expect.stringContaining("1"),
      expect.stringContaining("1 handled, 0 ignored, 0 retried, 0 dead letters"),
      expect.stringContaining("pass 2"),
    ]);
  });
});

test("a program compiles and runs as CommonJS and as ESM", { timeout: 240_000 }, async () => {
  const program = `import { createPostroom, handler, message } from "postroom";
    import { createHarness } from "postroom/testing";
    import { z } from "zod";
    const T = message("T", z.object({ n: z.number() }));
    const handlers = [handler(T, { name: "h", handle: (m) => console.log(m.n.toFixed(1)) })];
    const room = createPostroom({ handlers });
    void createHarness({ handlers }).deliver(T, { n: 1 })
      .then(() => room.send(T, { n: 2 })).then(() => room.drain()).then(() => room.close());`;
  for (const file of ["a.cts", "b.mts"]) writeFileSync(join(dir, file), program);
  await sh(
    `"${tool("tsc")}" --strict --module node16 --target es2022 --types node --skipLibCheck a.cts b.mts`,
  );
  expect([await sh("node a.cjs"), await sh("node b.mjs")]).toEqual(["1.0\n2.0\n", "1.0\n2.0\n"]);
});

test("publint and attw find nothing", { timeout: 240_000 }, async () => {
  expect(await sh(`"${tool("publint")}" run "${tarball}" --strict`)).toContain("All good");
  expect(await sh(`"${tool("attw")}" "${tarball}" --no-definitely-typed --no-color`)).toContain(
    "No problems found",
  );
});
