import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "../support/cli.js";

const paths = [
  "README.md",
  "CONTRIBUTING.md",
  "examples/nestjs/README.md",
  "examples/shop/README.md",
  ...readdirSync(join(ROOT, "docs"), { recursive: true, encoding: "utf8" }).map((name) => `docs/${name}`),
];

export const pages = paths
  .filter((path) => path.endsWith(".md"))
  .map((path) => ({ path, text: readFileSync(join(ROOT, path), "utf8") }));

export const blocksOf = (text, language) =>
  Array.from(text.matchAll(new RegExp(`^ *\`\`\`${language}\\n([^]*?)^ *\`\`\``, "gm")), ([, code]) => code);

/** The file that a sample names in a comment on its first line, if it does. */
export const fileNameOf = (code) => /^\/\/ ([\w./-]+\.[jt]s)\b/.exec(code)?.[1];
