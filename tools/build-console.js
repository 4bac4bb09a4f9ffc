// Bundles the console's page into dist/console/assets, from where the server reads it.
import { readFileSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

const OUT = "dist/console/assets";
const BUNDLED = ["preact", "@fontsource-variable/geist", "@fontsource-variable/geist-mono"];

await build({
  entryPoints: ["main.tsx", "styles.css", "index.html", "icon.svg"].map((name) => `src/console/page/${name}`),
  outdir: OUT,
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
writeFileSync(`${OUT}/licenses.txt`, notices.join("\n\n"));
