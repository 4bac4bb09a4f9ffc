// Builds dist/cjs: the library as CommonJS, for Jest and for other loaders that cannot require() an ES module. It
// has one file for each source file, so a transport is still loaded only when its URL is used. Every module is
// built, so a new entry point only has to be listed in `exports` and `typesVersions` of package.json.
import { chmodSync, cpSync, mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { build } from "esbuild";

const sources = readdirSync("src", { recursive: true })
  .map((file) => file.replaceAll("\\", "/"))
  .filter((file) => !/^(cli|console\/page)\//.test(file));
const modules = sources.filter((file) => file.endsWith(".ts") && !file.endsWith(".d.ts"));

const { outputFiles } = await build({
  entryPoints: modules.map((file) => `src/${file}`),
  outbase: "src",
  outdir: "dist/cjs",
  format: "cjs",
  platform: "node",
  target: "node20.19",
  // Jest refuses import() unless Node has a flag.
  supported: { "dynamic-import": false },
  define: { "import.meta.url": "IMPORT_META_URL" },
  write: false,
  logLevel: "warning",
}).catch(() => process.exit(1));

for (const { path, text } of outputFiles) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(
    path,
    text.replaceAll("IMPORT_META_URL", 'require("node:url").pathToFileURL(__filename).href'),
  );
}
for (const file of modules.map((name) => name.replace(/\.ts$/, ".d.ts"))) {
  cpSync(`dist/${file}`, `dist/cjs/${file}`);
}
for (const file of sources.filter((name) => name.endsWith(".cjs"))) {
  for (const folder of ["dist", "dist/cjs"]) cpSync(`src/${file}`, `${folder}/${file}`);
}
writeFileSync("dist/cjs/package.json", '{ "type": "commonjs" }\n');
chmodSync("dist/cli/main.js", 0o755);
