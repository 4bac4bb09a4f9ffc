import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { createProgram } from "../../src/cli/program.js";
import { project, ROOT, startNode } from "../support/cli.js";
import { blocksOf, fileNameOf, pages } from "./pages.js";

test("every TypeScript sample compiles against the built package", { timeout: 240_000 }, async () => {
  // Inside the project, so that "postroom" resolves through its own export map.
  mkdirSync(join(ROOT, ".cache"), { recursive: true });
  const dir = mkdtempSync(join(ROOT, ".cache/samples-"));
  onTestFinished(() => rmSync(dir, { recursive: true }));
  const files = pages.flatMap(({ path, text }) =>
    blocksOf(text, "ts").map((code, at) => {
      // A folder for each page, so that its samples can import each other by the names that they give.
      const file = join(path, fileNameOf(code) ?? `${at + 1}.ts`);
      mkdirSync(dirname(join(dir, file)), { recursive: true });
      writeFileSync(join(dir, file), `${code}\nexport {};\n`, { flag: "wx" });
      return file;
    }),
  );
  expect(files.length).toBeGreaterThan(10);
  const compilerOptions = {
    strict: true,
    module: "nodenext",
    target: "es2023",
    types: ["node"],
    skipLibCheck: true,
    noEmit: true,
  };
  writeFileSync(join(dir, "tsconfig.json"), JSON.stringify({ compilerOptions, files }));
  const { status, stdout } = await startNode([join(ROOT, "node_modules/typescript/bin/tsc"), "-p", dir])
    .ended;
  expect({ status, stdout }).toEqual({ status: 0, stdout: "" });
});

test("every sample marked `typescript` is an excerpt of the NestJS example, which CI compiles and runs", () => {
  const dir = join(ROOT, "examples/nestjs/src");
  const sources = readdirSync(dir, { recursive: true, encoding: "utf8" })
    .filter((name) => name.endsWith(".ts"))
    .map((name) => readFileSync(join(dir, name), "utf8"));
  const samples = pages.flatMap(({ text }) => blocksOf(text, "typescript"));
  expect(samples.length).toBeGreaterThan(0);
  expect(samples.filter((code) => !sources.some((source) => source.includes(code)))).toEqual([]);
});

test("the README's program prints what it says", async () => {
  const [code] = blocksOf(pages[0].text, "ts");
  const { stdout } = await startNode(["main.js"], { cwd: project({ "main.js": code }) }).ended;
  expect(stdout).toBe(`Shipping A-1\n${/drain\(\)\); \/\/ (.*)/.exec(code)[1]}\n`);
});

test.each(pages)("the commands in $path exist, with their flags", ({ text }) => {
  const program = createProgram();
  const { scripts } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
  const shell = blocksOf(text, "sh").join("\n").replaceAll("\\\n", " ");
  const unknown = Array.from(shell.matchAll(/npm run (?:-s )?([\w:-]+)/g), ([, name]) => name).filter(
    (name) => !scripts[name],
  );
  for (const [, line] of shell.matchAll(/npx postroom ([^#|>\n]+)/g)) {
    const words = line.trim().split(/\s+/);
    let command = program;
    while (command?.commands.length > 0)
      command = command.commands.find((c) => c.name() === words[0] && words.shift());
    const flags = [...program.options, ...(command?.options ?? [])].map(({ long }) => long);
    if (!command) unknown.push(line);
    unknown.push(
      ...words.filter((word) => word.startsWith("--") && word !== "--help" && !flags.includes(word)),
    );
  }
  expect(unknown).toEqual([]);
});

test.each(pages)("the links in $path lead somewhere", ({ path, text }) => {
  const slug = (title) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-");
  const prose = text.replace(/```[^]*?```/g, "");
  const broken = Array.from(prose.matchAll(/\]\((?!https?:)([^)#\s]*)(?:#([^)]+))?\)/g)).filter(
    ([, target, anchor]) => {
      const file = target ? join(ROOT, dirname(path), target) : join(ROOT, path);
      if (!existsSync(file)) return true;
      if (!anchor) return false;
      return !Array.from(readFileSync(file, "utf8").matchAll(/^#+ (.+)/gm), ([, title]) =>
        slug(title),
      ).includes(anchor);
    },
  );
  expect(broken.map(([link]) => link)).toEqual([]);
});

test("the index lists every page", () => {
  const index = pages.find(({ path }) => path === "docs/README.md");
  const unlisted = pages
    .filter((page) => page !== index && page.path.startsWith("docs/"))
    .filter(({ path }) => !index.text.includes(`](${path.slice("docs/".length)}`));
  expect(unlisted.map(({ path }) => path)).toEqual([]);
});
