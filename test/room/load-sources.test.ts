// Handlers must behave as they would under tsc or tsx, and share the application's modules.
import { symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { project, ROOT, runCli, startNode } from "../support/cli.js";

const JOB = `import { listener, message } from "postroom"; import { z } from "zod";
export const Job = message("Job", z.object({}));
export const run = listener(Job, { name: "run", handle() {} });`;
const MAIL = `import { listener } from "postroom"; import { Job } from "./job.js";
export const mail = listener(Job, { name: "mail", handle() {} });`;
const tsconfig = (compilerOptions) => JSON.stringify({ compilerOptions });

/** A project whose handlers folder also holds `code`, which prints what the test looks at. */
function folder(code, files = {}, packages = []) {
  const cwd = project({ "handlers/job.ts": JOB, "handlers/print.ts": code, ...files });
  for (const name of packages) symlinkSync(join(ROOT, "node_modules", name), join(cwd, "node_modules", name));
  return cwd;
}

async function load(cwd) {
  const { status, stdout, stderr } = await runCli(["routes"], { cwd });
  return { status, printed: stdout.split("\n")[0], stdout, stderr };
}

const STANDARD = `function withTax(method: () => number, _: ClassMethodDecoratorContext) {
    return function (this: unknown) { return method.call(this) * 1.25; };
  }
  class Price { @withTax total() { return 100; } }
  console.log(new Price().total());`;
const EXPERIMENTAL = `function withTax(_: object, __: string, descriptor: PropertyDescriptor) {
    const method = descriptor.value;
    descriptor.value = function () { return method.call(this) * 1.25; };
  }
  class Price { @withTax total() { return 100; } }
  console.log(new Price().total());`;
const METADATA = `import { Clock, type Options } from "../clock.js";
  const seen: string[] = [];
  (Reflect as any).metadata = (key: string, types: Function[]) => () => {
    if (key === "design:paramtypes") seen.push(...types.map((type) => type.name));
  };
  const Injectable = (_: unknown) => {};
  const Inject = (..._: unknown[]) => {};
  @Injectable class Billing { constructor(clock: Clock, @Inject name: string, options: Options) {} }
  console.log(seen.join());`;
const CLOCK = { "clock.ts": "export class Clock {} export interface Options {}" };

describe("decorators", () => {
  test.each([
    ["a standard one applies", STANDARD, { "tsconfig.json": tsconfig({ target: "es2022" }) }],
    ["a standard one applies with no tsconfig.json", STANDARD, {}],
    [
      "an experimental one applies, by a tsconfig.json that another extends",
      EXPERIMENTAL,
      {
        "tsconfig.json": '{"extends":"./base.json"}',
        "base.json": tsconfig({ experimentalDecorators: true }),
      },
    ],
    [
      "the nearest tsconfig.json decides, even if what it extends is not installed",
      EXPERIMENTAL,
      {
        "tsconfig.json": "{}",
        "handlers/tsconfig.json":
          '{"extends":"absent/base","compilerOptions":{"experimentalDecorators":true}}',
      },
    ],
  ])("%s", async (_, code, files) => {
    expect(await load(folder(code, files))).toMatchObject({ printed: "125", stderr: "" });
  });

  test("experimental ones that no tsconfig.json asks for still load, with a warning", async () => {
    const warned = { stderr: expect.stringMatching(/print\.ts.*experimentalDecorators/s) };
    expect(await load(folder(EXPERIMENTAL))).toMatchObject({ printed: "125", ...warned });
    expect(await load(folder(METADATA, CLOCK))).toMatchObject({ printed: "Clock,String,Object", ...warned });
  });

  test("a standard one is never dropped to get past an error", async () => {
    const code = `const refuse = (_: unknown, context: any) => { if (context.kind) throw new Error("Refused"); };
      class Price { @refuse total() {} }`;
    expect(await load(folder(code))).toMatchObject({ status: 2, stderr: expect.stringContaining("Refused") });
  });

  test("metadata comes from the project's TypeScript; without one, a warning points to compiled output", async () => {
    const options = { experimentalDecorators: true, emitDecoratorMetadata: true };
    const files = { ...CLOCK, "tsconfig.json": tsconfig(options) };
    const printed = "Clock,String,Object";
    expect(await load(folder(METADATA, files, ["typescript"]))).toMatchObject({ printed, stderr: "" });
    // The test runner's NODE_PATH, if it has one, must not lend the project a compiler.
    const { stdout, stderr } = await runCli(["routes"], {
      cwd: folder(METADATA, files),
      env: { NODE_PATH: "" },
    });
    expect(stdout).toContain(printed);
    expect(stderr).toMatch(/emitDecoratorMetadata.*print\.ts.*compiled output/);
  });
});

test("class fields follow tsconfig.json, also when only that has changed since the last run", async () => {
  const cwd = folder(`class Row { id?: number }\nconsole.log("id" in new Row());`);
  for (const useDefineForClassFields of [true, false]) {
    writeFileSync(join(cwd, "tsconfig.json"), tsconfig({ useDefineForClassFields }));
    expect((await load(cwd)).printed).toBe(String(useDefineForClassFields));
  }
});

test(".tsx files are loaded and can be imported, with the JSX that tsconfig.json names", async () => {
  const files = {
    "tsconfig.json": tsconfig({ jsx: "preserve", jsxImportSource: "preact" }),
    "emails/welcome.tsx": "export const Welcome = () => <p>Welcome</p>;",
    "handlers/mail.tsx": MAIL,
  };
  const code = 'import { Welcome } from "../emails/welcome.js"; console.log(Welcome().type);';
  const result = await load(folder(code, files, ["preact"]));
  expect(result).toMatchObject({ printed: "p", stdout: expect.stringContaining("mail"), stderr: "" });
});

test("an exported variable stays live, through a cycle of imports too", async () => {
  const files = {
    "db.ts": 'import "./early.js"; export let db = "closed"; export function open() { db = "open"; }',
    "early.ts": 'import * as later from "./db.js"; try { later.db; } catch {}',
  };
  const code = 'import { db, open } from "../db.js"; const before = db; open(); console.log(before, db);';
  expect((await load(folder(code, files))).printed).toBe("closed open");
});

test("a stack names the line that the user wrote", async () => {
  const code = `interface Unused {\n  a: 1;\n}\nenum Kind { A, B }\nconst list = [{ a: 1 }, () => { return 1; }];
    // A comment\n\nfunction where(): string {\n  return (\n    new Error().stack!\n  );\n}
    console.log(/print\\.ts:(\\d+)/.exec(where())![1]);`;
  expect((await load(folder(code))).printed).toBe("10");
});

test.each(["module", "commonjs"])("in a %s project, a file may mix both module systems", async (type) => {
  const files = {
    "package.json": JSON.stringify({ type }),
    "tsconfig.json": tsconfig({ verbatimModuleSyntax: true }),
    "types.ts": "export interface Shape {}",
    "data.json": '{"n":1}',
    "hidden.cjs": "module.exports = Object.fromEntries([['two', 2]]);",
    "lib/index.ts": "export default 3;",
  };
  const code = `import data from "../data.json"; import { two } from "../hidden.cjs"; import three from "../lib";
    import path = require("node:path"); export { Shape } from "../types";
    const four = await Promise.resolve(require("../lib").default + 1);
    const same = import.meta.resolve("./print.ts") === import.meta.url;
    console.log(data.n, two, three, four, (await import("../lib")).default, path.basename(__dirname), same);`;
  expect(await load(folder(code, files))).toMatchObject({ printed: "1 2 3 4 3 handlers true", stderr: "" });
});

test.each(["module", "commonjs"])("in a %s project, `imports` may name the compiled file", async (type) => {
  const imports = { "#db": "./lib/db.js", "#lib/*": "./lib/*" };
  const files = {
    "package.json": JSON.stringify({ type, imports }),
    "lib/db.ts": "export const db = {};",
    "lib/view.tsx": "export const view = 'view';",
  };
  const code = `import { db } from "#db"; import { db as same } from "#lib/db.js"; import { view } from "#lib/view.js";
    console.log(db === same, db === require("#db").db, view);`;
  expect(await load(folder(code, files))).toMatchObject({ printed: "true true view", stderr: "" });
});

test("a tsconfig.json that leaves a file to one of its references is followed there", async () => {
  const config = (include, path) =>
    JSON.stringify({
      include,
      compilerOptions: { experimentalDecorators: true, paths: { "@/rate": [path] } },
    });
  const references = ["./absent", ".", "./tsconfig.spec.json", "./app"].map((path) => ({ path }));
  const files = {
    "tsconfig.spec.json": config(["**/*.spec.ts"], "./spec.ts"),
    "app/tsconfig.json": config(["../handlers"], "../app.ts"),
    ...Object.fromEntries(["spec", "app", "root"].map((name) => [`${name}.ts`, `export default "${name}";`])),
  };
  const code = `import rate from "@/rate"; ${EXPERIMENTAL.replace("console.log(", "console.log(rate, ")}`;
  for (const [own, printed] of [
    [{ files: [] }, "app 125"],
    [JSON.parse(config(["handlers"], "./root.ts")), "root 125"],
  ]) {
    const cwd = folder(code, { ...files, "tsconfig.json": JSON.stringify({ ...own, references }) });
    expect(await load(cwd)).toMatchObject({ printed, stderr: "" });
  }
});

test("a missing module is reported once, with the file that imports it", async () => {
  const files = { "mail.ts": 'import "absent";', "handlers/view.tsx": 'import "absent";' };
  expect((await load(folder("", files))).stderr).toBe(
    "warning: handlers/view.tsx cannot be loaded: Cannot find module 'absent'\nAny definitions in it are left out.\n",
  );
  expect((await load(folder('import "../mail.js";', files))).stderr).toContain(
    "handlers/print.ts cannot be loaded: Cannot find module 'absent' (imported by mail.ts)\n",
  );
});

test("a file that seems to hold definitions or rules and is not loaded draws a warning", async () => {
  const rules = '{"group":"g","type":"Job","rules":[{"id":1,"when":{},"then":"notify"}]}';
  const suspects = {
    "handlers/old.cjs": 'exports.a = require("postroom").listener(Job, {});',
    "handlers/typed.cts": MAIL,
    "handlers/orders.spec.ts": MAIL,
    "handlers/browser.tsx": "document.title;",
    "handlers/rules.json": rules,
    "handlers/billing.rule.json": "[]",
    "handlers/billing.rules.yaml": "group: g",
  };
  const others = {
    "handlers/job.test.ts": `${MAIL} test("runs", () => {});`,
    "handlers/sample.json": '{"group":"a"}',
    "handlers/imported.cts": MAIL,
  };
  const { status, stderr } = await load(
    folder('export * from "./imported.cjs";', { ...suspects, ...others }),
  );
  expect(status).toBe(0);
  const named = Array.from(stderr.matchAll(/^warning: (\S+)/gm), ([, file]) => file);
  expect(named.sort()).toEqual(Object.keys(suspects).sort());
});

describe("an application and its handlers share one instance of a module", () => {
  const main = (from) => `import { loadHandlers } from "postroom"; import { db } from "${from}";
    db.connected = true; void loadHandlers("handlers");`;
  const DB = "globalThis.loads = (globalThis.loads ?? 0) + 1; export const db = { connected: false };";
  const PRINT = 'import { db } from "../db.js"; console.log(db.connected, globalThis.loads);';
  const tsx = ["--import", "tsx", "main.ts"];

  test.each([
    ["under tsx, in an ES module project", "module", "ts", tsx, PRINT],
    ["under tsx, in a CommonJS project", "commonjs", "ts", tsx, PRINT],
    ["under tsx, when tsx cannot load the handler", "module", "ts", tsx, `void __dirname; ${PRINT}`],
    ["in plain JavaScript", "module", "js", ["main.js"], PRINT],
  ])("%s", async (_, type, ending, args, code) => {
    const files = {
      "package.json": JSON.stringify({ type }),
      [`db.${ending}`]: DB,
      [`main.${ending}`]: main("./db.js"),
    };
    const { stdout, stderr } = await startNode(args, { cwd: folder(code, files, ["tsx"]) }).ended;
    expect({ stdout, stderr }).toEqual({ stdout: "true 1\n", stderr: "" });
  });

  test("by whichever link or alias it is reached", async () => {
    const code = `import "../db"; import "../link/db.ts"; import "@/db"; require("../db.js"); ${PRINT}`;
    const cwd = folder(code, { "db.ts": DB, "tsconfig.json": tsconfig({ paths: { "@/*": ["./*"] } }) });
    symlinkSync(cwd, join(cwd, "link"));
    expect((await load(cwd)).printed).toBe("false 1");
  });
});
