// Node 20.19 can require() an ES module, so CommonJS gets the same code through a one-line file. TypeScript
// needs more: declarations of its own, in a folder marked as CommonJS.
import { chmodSync, cpSync, readdirSync, writeFileSync } from "node:fs";

for (const file of readdirSync("dist", { recursive: true })) {
  if (file.endsWith(".d.ts") && !/^(cjs|cli|console)\b/.test(file))
    cpSync(`dist/${file}`, `dist/cjs/${file}`);
}
writeFileSync("dist/cjs/package.json", '{ "type": "commonjs" }\n');
writeFileSync("dist/cjs/index.js", 'module.exports = require("../index.js");\n');
writeFileSync("dist/cjs/testing/index.js", 'module.exports = require("../../testing/index.js");\n');
chmodSync("dist/cli/main.js", 0o755);
