// Bundles the console's page into the JSON module that src/console/built-page.cjs reads, in both builds.
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

const BUNDLED = ["preact", "@fontsource-variable/geist", "@fontsource-variable/geist-mono"];

const { outputFiles } = await build({
  entryPoints: ["main.tsx", "styles.css", "index.html", "icon.svg"].map((name) => `src/console/page/${name}`),
  outdir: "page",
  write: false,
  bundle: true,
  minify: true,
  format: "esm",
  target: ["chrome123", "firefox120", "safari17.5"],
  loader: { ".html": "copy", ".svg": "copy", ".woff2": "file" },
  assetNames: "[name]",
  logLevel: "warning",
}).catch(() => process.exit(1));

// Their licences ask that the notice travel with every copy.
const notices = BUNDLED.map((name) => `${name}\n\n${readFileSync(`node_modules/${name}/LICENSE`, "utf8")}`);
const files = [...outputFiles, { path: "licenses.txt", contents: notices.join("\n\n") }];
const page = files.map(({ path, contents }) => [basename(path), Buffer.from(contents).toString("base64")]);
for (const folder of ["dist/console", "dist/cjs/console"]) {
  mkdirSync(folder, { recursive: true });
  writeFileSync(`${folder}/page.json`, JSON.stringify(Object.fromEntries(page)));
}
