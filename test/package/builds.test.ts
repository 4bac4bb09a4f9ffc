// The two builds side by side, and the bundlers. test/conformance/builds.ts runs them on every transport.
import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { build } from "esbuild";
import { expect, onTestFinished, test } from "vitest";
import webpack from "webpack";
import { startRedis } from "../brokers/redis.js";
import { project, ROOT, startNode } from "../support/cli.js";
import { deployment, expectProgramToRun, PROGRAM_FILES, SQLITE } from "./packaging.js";

async function printed(cwd, ...args) {
  const env = { POSTROOM_LOG_LEVEL: "silent", NODE_PATH: "" };
  const { status, stdout, stderr } = await startNode(args, { cwd, env }).ended;
  expect({ status, stderr }).toEqual({ status: 0, stderr: "" });
  return JSON.parse(stdout);
}

test("no file of the CommonJS build needs an ES module, and both builds export the same", async () => {
  const root = join(ROOT, "dist/cjs");
  // dist/ keeps the output of a source file that has been deleted since.
  const sources = readdirSync(join(ROOT, "src"), { recursive: true });
  const files = readdirSync(root, { recursive: true }).filter(
    (file) => file.endsWith(".js") && sources.includes(file.replace(/js$/, "ts")),
  );
  const script = `for (const file of ${JSON.stringify(files)}) require(${JSON.stringify(root)} + "/" + file);
    const entries = Object.keys(require("postroom/package.json").exports).filter((name) => !name.endsWith(".json"));
    Promise.all(entries.map(async (entry) => {
      const name = "postroom" + entry.slice(1);
      return [Object.keys(require(name)).sort(), Object.keys(await import(name))];
    })).then((pairs) => console.log(JSON.stringify(pairs)));`;
  const pairs = await printed(project({ "a.cjs": script }), "--no-experimental-require-module", "a.cjs");
  expect(files.length).toBeGreaterThan(100);
  for (const [required, imported] of pairs) expect(required).toEqual(imported);
});

test("each copy accepts the definitions, tokens and errors of the other", async () => {
  const script = `import { createRequire } from "node:module"; import * as es from "postroom"; import { z } from "zod";
    const cjs = createRequire(import.meta.url)("postroom");
    const results = [];
    for (const [a, b] of [[es, cjs], [cjs, es]]) {
      const ran = [];
      const T = a.message("T", z.object({ id: z.string() }));
      const [Made, Given] = [a.service("made", () => "made"), a.token("given")];
      const handlers = [
        b.provide(Given, "given"),
        b.handler(T, {
          name: "h",
          canHandle: a.where({ id: { $regex: "^A" } }).and(b.where({ id: "A1" })),
          handle(_, ctx) { ran.push(ctx.get(Made), ctx.get(Given)); throw new a.PermanentError("No"); },
        }),
        a.listener(a.anyMessage, { name: "l", handle: () => void ran.push("any") }),
      ];
      const room = b.createPostroom({ url: "sqlite:" + results.length + ".db", handlers });
      const invalid = await room.send(T, {}).catch((error) => error);
      await room.send(T, { id: "A1" });
      const { retried, dead } = await room.drain();
      await room.close();
      let config;
      try { b.createPostroom({ concurrency: 0 }); } catch (error) { config = error; }
      const names = Object.keys(a).filter((name) => name.endsWith("Error"));
      const matches = (error) => names.filter((name) => error instanceof a[name]).join();
      class Declined extends a.PermanentError {}
      results.push({
        distinct: a.message !== b.message,
        ran: ran.sort(), retried, dead,
        thrown: [invalid, config].map((error) => [error.name, matches(error)]),
        unmatched: names.filter((name) => matches(new b[name](1000)) !== name),
        subclass: [new Declined("") instanceof b.PermanentError, new b.PermanentError("") instanceof Declined],
        others: [null, "text", new Error()].map(matches),
      });
    }
    console.log(JSON.stringify(results));`;
  const expected = {
    distinct: true,
    ran: ["any", "given", "made"],
    retried: 0,
    dead: 1,
    thrown: [
      ["InvalidPayload", "InvalidPayloadError"],
      ["ConfigError", "ConfigError"],
    ],
    unmatched: [],
    subclass: [true, false],
    others: ["", "", ""],
  };
  expect(await printed(project({ "a.js": script }), "a.js")).toEqual([expected, expected]);
});

test.each(["main.mjs", "main.cjs"])("webpack bundles %s", { timeout: 240_000 }, async (main) => {
  const cleanUp = onTestFinished;
  const redis = await startRedis();
  cleanUp(() => redis.close());
  const dir = deployment("sqlite:", cleanUp);
  writeFileSync(join(dir, "package.json"), "{}");
  const stats = await promisify(webpack)({
    mode: "production",
    optimization: { minimize: false }, // It takes several times as long as the rest.
    target: "node",
    entry: join(project(PROGRAM_FILES), main),
    output: { path: dir },
    externals: { [SQLITE]: `commonjs ${SQLITE}` },
  });
  const { errors, warnings } = stats.toJson({ all: false, errors: true, warnings: true });
  // BullMQ and pg have optional imports, of which webpack warns.
  const ours = warnings.filter(({ moduleName }) => !/node_modules.(bullmq|pg)\b/.test(moduleName));
  expect([...errors, ...ours].map(({ moduleName, message }) => `${moduleName}: ${message}`)).toEqual([]);
  for (const url of [`sqlite:${join(dir, "queue.db")}`, redis.url]) {
    await expectProgramToRun([join(dir, "main.js")], { url, queue: "orders", cleanUp });
  }
});

test("esbuild bundles a CommonJS program, and writes an ES module if it is given `require`", async () => {
  const source = project(PROGRAM_FILES);
  const dir = deployment("sqlite:", onTestFinished);
  const js =
    'import { createRequire as toRequire } from "node:module"; const require = toRequire(import.meta.url);';
  for (const [main, options] of [
    ["main.cjs", {}],
    ["main.mjs", { format: "esm", banner: { js } }],
  ]) {
    const outfile = join(dir, main);
    const common = { bundle: true, platform: "node", external: [SQLITE], outfile };
    await build({ entryPoints: [join(source, main)], ...common, ...options });
    await expectProgramToRun([outfile], { url: `sqlite:${outfile}.db`, queue: "q", cleanUp: onTestFinished });
  }
});

test("a bundle that lacks a package says what to do", async () => {
  const source = project({
    "main.js": `import { createPostroom, loadHandlers } from "postroom";
      const tries = [loadHandlers("."), createPostroom({ url: "sqlite:q.db" }).status()];
      Promise.all(tries.map((one) => one.catch((error) => error.message))).then(JSON.stringify).then(console.log);`,
  });
  const dir = deployment("", onTestFinished);
  writeFileSync(join(dir, "a.ts"), "export {};");
  const options = { bundle: true, platform: "node", logLevel: "error" };
  await build({ entryPoints: [join(source, "main.js")], outfile: join(dir, ".bundle.cjs"), ...options });
  expect(await printed(dir, ".bundle.cjs")).toEqual([
    expect.stringMatching(/bundle.*`handlers`/),
    expect.stringMatching(/@photostructure\/sqlite.*external/),
  ]);
});

test("a plain worker on SQLite loads no package or operation that it does not use", async () => {
  const script = `const { createPostroom, handler, message } = require("postroom");
    const T = message("T", require("zod").z.object({}));
    const room = createPostroom({ handlers: [handler(T, { name: "h", handle() {} })] });
    room.send(T, {}).then(() => room.drain()).then(() => room.close())
      .then(() => console.log(JSON.stringify(Object.keys(require.cache))));`;
  const loaded = await printed(project({ "a.cjs": script }), "a.cjs");
  const packages = "@opentelemetry|bullmq|croner|esbuild|hono|ioredis|jiti|kafkajs|pg|prom-client|re2js";
  const unused = new RegExp(`node_modules/(${packages})/|cjs/(console/|outbox/|dead-letters/replay)`);
  expect(loaded).toContainEqual(expect.stringContaining("worker/worker.js"));
  expect(loaded.filter((file) => unused.test(file))).toEqual([]);
});
