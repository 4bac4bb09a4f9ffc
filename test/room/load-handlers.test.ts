import { symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { jsonLines, project, runCli } from "../support/cli.js";

const TYPE = `import { message } from "postroom"; import { z } from "zod";
export const T = message("T", z.object({}));`;
const listening = (name, from) => `import { listener } from "postroom"; import { T } from "${from}";
export const step = listener(T, { name: "${name}", handle() {} });`;

async function listeners(cwd) {
  const { stdout, stderr } = await runCli(["routes", "--json"], { cwd });
  expect(stderr).toBe("");
  const routes = jsonLines(stdout);
  expect(routes.map(({ type }) => type)).toEqual(["T"]);
  return routes[0].listeners.map(({ name }) => name);
}

test.each([
  ["module", "type.ts", "type.js"],
  ["commonjs", "type.ts", "type.js"],
  ["module", "type.js", "type.js"],
  ["commonjs", "type.mjs", "type.mjs"],
])("in a %s project, files of every kind share the type in %s, in path order", async (type, file, from) => {
  const cwd = project({
    "package.json": JSON.stringify({ type }),
    [`handlers/${file}`]: TYPE,
    "handlers/z.mjs": listening("z", `./${from}`),
    "handlers/a.ts": `enum Typed { Script }\n${listening("a", `./${from}`)}`,
    "handlers/b/c.mts": listening("c", `../${from}`),
    "handlers/d.js": listening("d", `./${from}`),
  });
  expect(await listeners(cwd)).toEqual(["a", "c", "d", "z"]);
});

test("arrays and default exports count; tests, declarations and hidden folders do not", async () => {
  const bomb = 'throw new Error("loaded");';
  const cwd = project({
    "handlers/type.ts": TYPE,
    "handlers/many.ts": `import { listener } from "postroom"; import { T } from "./type";
      const second = (name: string) => listener(T, { name, handle() {} });
      export const z = [second("one"), [second("two")], 7];
      export default second("three");`,
    "handlers/a.test.ts": bomb,
    "handlers/a.spec.mjs": bomb,
    "handlers/a.d.ts": bomb,
    "handlers/__tests__/a.ts": bomb,
    "handlers/..data/a.ts": bomb,
  });
  symlinkSync(join(cwd, "handlers"), join(cwd, "handlers/loop"));
  expect(await listeners(cwd)).toEqual(["one", "two", "three"]);
});

test("every file that cannot be loaded is named, with status 2", async () => {
  const cwd = project({ "handlers/a.ts": "export const = 1;", "handlers/b.ts": 'import "no-such-package";' });
  const { status, stderr } = await runCli(["worker"], { cwd });
  expect(status).toBe(2);
  expect(stderr).toMatch(
    /handlers\/a.ts cannot be loaded[^]*handlers\/b.ts cannot be loaded.*no-such-package/,
  );
});

test("two modules that define one name are both named", async () => {
  const cwd = project({ "handlers/a.ts": TYPE, "handlers/b.ts": TYPE });
  const { status, stderr } = await runCli(["worker"], { cwd });
  expect(status).toBe(2);
  expect(stderr).toMatch(/handlers\/a.ts:2.*handlers\/b.ts:2/);
});

test("a missing folder says where it was sought", async () => {
  const cwd = project();
  const { status, stderr } = await runCli(["routes"], { cwd });
  expect(status).toBe(2);
  expect(stderr).toContain(join(cwd, "handlers"));
});

test("every form of CommonJS export counts, and so does a default export that is an object", async () => {
  const head = `const { listener } = require("postroom"); const { T } = require("./a");
    const step = (name) => listener(T, { name, handle() {} });`;
  const cwd = project({
    "package.json": "{}",
    "handlers/a.js": `exports.T = require("postroom").message("T", require("zod").z.object({}));`,
    "handlers/b.js": `${head} module.exports = { one: step("one"), two: [step("two")] };`,
    "handlers/c.js": `${head} Object.defineProperty(exports, "__esModule", { value: true });
      exports.three = step("three"); exports.default = step("four");`,
    "handlers/d.js": `${head} module.exports = step("five");`,
    "handlers/e.js": "module.exports = null;",
    "handlers/client.mjs": `export default Object.defineProperty(new (class Client {})(), "lazy", {
      enumerable: true, get() { throw new Error("touched"); } });`,
    "handlers/f.ts": `import { listener } from "postroom"; import { T } from "./a.js";
      export default { six: listener(T, { name: "six", handle() {} }) };`,
  });
  expect(await listeners(cwd)).toEqual(["one", "two", "three", "four", "five", "six"]);
});

test.each([
  ["its paths are followed", { compilerOptions: { paths: { "@/*": ["./types/*"] } } }, "@/type"],
  ["one that cannot be read is no obstacle", { extends: "not-installed/tsconfig.json" }, "../types/type"],
])("tsconfig.json: %s", async (_, config, from) => {
  const cwd = project({
    "tsconfig.json": JSON.stringify(config),
    "types/type.ts": TYPE,
    "handlers/a.ts": listening("a", from),
  });
  expect(await listeners(cwd)).toEqual(["a"]);
});
