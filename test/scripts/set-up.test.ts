import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { project, ROOT, startNode } from "../support/cli.js";

const BUILD = `
import { appendFileSync, cpSync, existsSync } from "node:fs";
appendFileSync("builds", "x");
cpSync("src", "dist", { recursive: true });
if (existsSync("broken")) process.exit(1);`;

test("set-up builds only if a source or the build's output has changed, or the last build failed", async () => {
  const cwd = project({
    "package.json": '{"type":"module","scripts":{"build":"node tools/build.js"}}',
    "package-lock.json": '{"packages":{"":{}}}',
    "tools/set-up.js": readFileSync(join(ROOT, "tools/set-up.js"), "utf8"),
    "tools/build.js": BUILD,
    "src/a.ts": "1",
  });
  const setUp = async () => {
    const { status } = await startNode(["tools/set-up.js"], { cwd }).ended;
    return { status, builds: readFileSync(join(cwd, "builds"), "utf8").length };
  };
  expect(await setUp()).toEqual({ status: 0, builds: 1 });
  expect(await setUp()).toEqual({ status: 0, builds: 1 });
  rmSync(join(cwd, "dist/a.ts"));
  expect(await setUp()).toEqual({ status: 0, builds: 2 });

  writeFileSync(join(cwd, "src/a.ts"), "2");
  writeFileSync(join(cwd, "broken"), "");
  expect(await setUp()).toEqual({ status: 1, builds: 3 });
  rmSync(join(cwd, "broken"));
  expect(await setUp()).toEqual({ status: 0, builds: 4 });
  expect(await setUp()).toEqual({ status: 0, builds: 4 });
});
