// The package as a user gets it: packed, installed in an empty folder with install scripts off, and run.
import { exec } from "node:child_process";
import { cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, dirname, join } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { startRedis } from "../brokers/redis.js";
import { ROOT, startNode } from "../support/cli.js";
import { until } from "../support/wait.js";
import { EXPECTED, PROGRAM_FILES } from "./packaging.js";

const LTS = "24";
const INSTALL = "npm install --ignore-scripts --prefer-offline --no-audit --no-fund";
const dir = mkdtempSync(join(tmpdir(), "postroom-installed-"));
const tool = (name) => join(ROOT, "node_modules/.bin", name);
let tarball;

// What `npm test` and the test runner put in the environment would point npm and `node --test` back at them.
const clean = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^(npm_(package|lifecycle|config_local)|NODE_ENV|POSTROOM_URL)/.test(name),
  ),
);

async function sh(command, { cwd = dir, node = process.execPath, vars = {} } = {}) {
  const env = {
    ...clean,
    ...vars,
    FORCE_COLOR: undefined,
    PATH: `${dirname(node)}${delimiter}${process.env.PATH}`,
  };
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
  await sh(`${INSTALL} "${tarball}" zod @types/node@20`);
  await sh(`${INSTALL} --prefix lts ${lts}@${LTS}`);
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

test(`on Node ${LTS}, which strips types itself, each file is still evaluated once`, async () => {
  const cwd = mkdtempSync(join(dir, "app-"));
  const db = 'import { db } from "../db.ts"; console.log(db.connected);';
  const files = {
    "package.json": '{"type":"module"}',
    "db.ts": 'console.log("db"); export const db: { connected: boolean } = { connected: false };',
    "handlers/a.mjs": db,
    "handlers/b.ts": `enum NeedsCompiling { A } ${db}`,
    "main.js": `import { loadHandlers } from "postroom"; import { db } from "./db.ts";
      db.connected = true; await loadHandlers("handlers");`,
    "bare.js": 'import { loadHandlers } from "postroom"; await loadHandlers("handlers");',
  };
  mkdirSync(join(cwd, "handlers"));
  for (const [path, text] of Object.entries(files)) writeFileSync(join(cwd, path), text);
  const node = join(dir, "lts/node_modules/.bin/node");
  expect(await sh("node main.js", { cwd, node })).toBe("db\ntrue\ntrue\n");
  expect(await sh("node bare.js", { cwd, node })).toBe("db\nfalse\nfalse\n");
});

describe("the NestJS example", { timeout: 400_000 }, () => {
  // Outside `dir`, so that it finds no package that it has not installed.
  const cwd = mkdtempSync(join(tmpdir(), "postroom-nestjs-"));
  let redis;

  beforeAll(async () => {
    const filter = (path) => !/nestjs[\\/](node_modules|dist)$/.test(path);
    cpSync(join(ROOT, "examples/nestjs"), cwd, { recursive: true, filter });
    await sh(`${INSTALL} --no-save "${tarball}"`, { cwd });
    redis = await startRedis();
  }, 400_000);

  afterAll(async () => {
    await redis?.close();
    rmSync(cwd, { recursive: true, force: true });
  });

  test("passes its Jest tests, and others of what docs/guides/jest.md says", async () => {
    cpSync(new URL("under-jest.ts", import.meta.url), join(cwd, "src/more/under-jest.spec.ts"));
    writeFileSync(join(cwd, "src/more/program.js"), PROGRAM_FILES["program.cjs"]);
    const vars = { REDIS_URL: redis.url, EXPECTED: JSON.stringify(EXPECTED), POSTROOM_LOG_LEVEL: "silent" };
    const report = JSON.parse(await sh("npm test --silent -- --runInBand --json", { cwd, vars }));
    expect(report).toMatchObject({ numPassedTests: 11, numFailedTests: 0 });
  });

  test("builds, handles an order, and stops its worker on SIGTERM", async () => {
    await sh("npm run build", { cwd });
    const env = { REDIS_URL: redis.url, PORT: "0" };
    const app = startNode(["dist/main.js"], { cwd, env, cleanUp: onTestFinished });
    const [, url] = await until("it listens", () => /Listening on (\S+)\n/.exec(app.stdout));
    const headers = { "content-type": "application/json" };
    await fetch(`${url}/orders`, { method: "POST", headers, body: '{"id":"B-1","total":7}' });
    await until("there is a receipt", async () => (await fetch(`${url}/orders/B-1/receipt`)).ok);
    app.child.kill("SIGTERM");
    expect((await app.ended).stderr).toMatch(/stopped/i);
  });
});

test("publint and attw find nothing", { timeout: 240_000 }, async () => {
  expect(await sh(`"${tool("publint")}" run "${tarball}" --strict`)).toContain("All good");
  expect(await sh(`"${tool("attw")}" "${tarball}" --no-definitely-typed --no-color`)).toContain(
    "No problems found",
  );
});
