import { execFile } from "node:child_process";
import { cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { CLI, jsonLines, project, ROOT, runCli, startNode } from "../support/cli.js";
import { blocksOf, fileNameOf, pages } from "./pages.js";

/** A copy of the checkout's example, so that it can be edited. */
function checkout() {
  const cwd = project();
  for (const name of readdirSync(join(ROOT, "node_modules"))) {
    if (name !== "zod" && name !== "postroom")
      symlinkSync(join(ROOT, "node_modules", name), join(cwd, "node_modules", name));
  }
  symlinkSync(join(ROOT, "dist"), join(cwd, "dist"));
  for (const path of ["handlers", "tools/demo.js"])
    cpSync(join(ROOT, path), join(cwd, path), { recursive: true });
  return cwd;
}

test(
  "npm start gives 276 and 53 each time, and the README's repair fixes 31",
  { timeout: 300_000 },
  async () => {
    const cwd = checkout();
    for (let run = 0; run < 2; run++) {
      const { status, stdout, stderr } = await startNode(["tools/demo.js"], { cwd }).ended;
      expect(status, stderr).toBe(0);
      expect(stdout).toContain("276 handled, 0 ignored, 0 retried, 53 dead letters");
    }
    expect(readFileSync(join(cwd, ".postroom/feed.log"), "utf8")).toContain("new issue");

    const walk = pages[0].text.split("## Fix and replay dead letters")[1];
    const events = join(cwd, "handlers/github/events.ts");
    writeFileSync(
      events,
      readFileSync(events, "utf8").replace("extends: [Webhook],", `$&\n${blocksOf(walk, "text")[0]}`),
    );
    const results = [];
    for (const [, line] of blocksOf(walk, "sh")[0].matchAll(/npx postroom ([^#\n]+)/g)) {
      results.push(jsonLines((await runCli([...line.trim().split(" "), "--json"], { cwd })).stdout));
    }
    const [[dryRun], [replay], [totals], causes] = results;
    expect(dryRun).toEqual({ selected: 53, wouldPass: 31, wouldFail: 22 });
    expect(replay).toEqual({ replayed: 53, skipped: 0 });
    expect(totals).toMatchObject({ handled: 31, dead: 22 });
    expect(causes.reduce((sum, { count }) => sum + count, 0)).toBe(22);
  },
);

test("the tutorial's commands print what it says", { timeout: 300_000 }, async () => {
  // `project` stands in for the first section, which installs the package.
  const cwd = project();
  mkdirSync(join(cwd, "handlers"));
  const { text } = pages.find(({ path }) => path === "docs/tutorial.md");
  const env = { PATH: process.env.PATH, NODE: process.execPath, CLI };
  const checked = [];
  let printed = "";
  for (const [, language, code] of text.slice(text.indexOf("## 2.")).matchAll(/^```(\w+)\n([^]*?)^```/gm)) {
    if (language === "sh") {
      const script = code.replaceAll("npx postroom", '"$NODE" "$CLI"');
      printed = (await promisify(execFile)("sh", ["-ec", script], { cwd, env })).stdout;
    } else if (language === "text") {
      expect(printed).toContain(code.trim());
      checked.push(code);
    } else {
      writeFileSync(join(cwd, fileNameOf(code)), code);
    }
  }
  expect(checked).toHaveLength(6);
});
