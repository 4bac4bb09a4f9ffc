import { mkdir, readdir, readFile, writeFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { join, resolve } from "node:path";
import type { Command } from "commander";
import { printable } from "../../base/printable.js";
import { type CommonFlags, withExamples } from "../flags.js";
import { paint, print, printJson } from "../output/print.js";

const STARTER = new URL("../../../starter/handlers/", import.meta.url);

export function addInitCommand(program: Command): void {
  const command = program
    .command("init")
    .summary("write a starter handlers folder")
    .description("Write a starter: a type, a chain, a test and a sample file. It overwrites nothing.")
    .action(async () => {
      const { handlers: dir = "handlers", json } = command.optsWithGlobals<CommonFlags>();
      const result = await copyStarter(dir);
      if (json) return printJson(result);
      for (const path of result.created) await print(`${paint("green", "created")}  ${printable(path)}`);
      for (const path of result.kept)
        await print(`${paint("yellow", "kept")}     ${printable(path)}, which was there already`);
      await print("\nNext:");
      for (const [purpose, line] of nextSteps(dir))
        await print(`  ${paint("dim", `# ${purpose}`)}\n  ${printable(line)}`);
    });
  withExamples(command, "init", "init --handlers src/handlers");
}

async function copyStarter(dir: string): Promise<{ created: string[]; kept: string[] }> {
  const result = { created: [] as string[], kept: [] as string[] };
  await mkdir(dir, { recursive: true });
  for (const name of (await readdir(STARTER)).sort()) {
    const path = join(dir, name);
    try {
      await writeFile(path, await readFile(new URL(name, STARTER)), { flag: "wx" });
      result.created.push(path);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "EEXIST") throw error;
      result.kept.push(path);
    }
  }
  return result;
}

function nextSteps(dir: string): (readonly [purpose: string, command: string])[] {
  const quoted = (path: string): string => (/^[\w./\\-]+$/.test(path) ? path : JSON.stringify(path));
  const handlers = dir === "handlers" ? "" : ` --handlers ${quoted(dir)}`;
  return [
    ...(hasZod(dir) ? [] : [["the starter's schema is written in Zod", "npm install zod"] as const]),
    [
      "send three orders; --raw lets the invalid one through",
      `npx postroom send --raw --file ${quoted(join(dir, "orders.jsonl"))}`,
    ],
    ["handle them", `npx postroom worker --drain${handlers}`],
    ["see why one became a dead letter", "npx postroom dlq summary"],
    [
      "fix it and replay it",
      `npx postroom dlq replay --type OrderPlaced --patch '{"total":19.90}'${handlers}`,
    ],
    ["handle it", `npx postroom worker --drain${handlers}`],
    ["run the starter's test", `node --test ${quoted(join(dir, "orders.test.mjs"))}`],
  ];
}

function hasZod(dir: string): boolean {
  try {
    createRequire(resolve(dir, "orders.ts")).resolve("zod");
    return true;
  } catch {
    return false;
  }
}
