// Installs and builds, unless that is up to date, so that `npm start` and `npm test` work in a fresh clone.
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

/** Everything that a build reads. npm rewrites the last of these whenever it changes node_modules. */
const INPUTS = [
  "src",
  "tools",
  "tsconfig.json",
  "tsconfig.build.json",
  "package.json",
  "package-lock.json",
  "node_modules/.package-lock.json",
];

/** The hashes of the inputs and of dist/ at the last build that succeeded. */
const STAMP = ".cache/build-stamp";

function npm(...args) {
  // Standard output is left to the job that follows.
  const { status } = spawnSync("npm", args, { stdio: ["ignore", 2, 2], shell: process.platform === "win32" });
  if (status !== 0) process.exit(status ?? 1);
}

function isInstalled() {
  const read = (path) => (existsSync(path) ? JSON.parse(readFileSync(path, "utf8")) : undefined);
  const { packages } = read("package-lock.json");
  return Object.keys({ ...packages[""].dependencies, ...packages[""].devDependencies }).every(
    (name) => read(`node_modules/${name}/package.json`)?.version === packages[`node_modules/${name}`].version,
  );
}

/** A hash of the names and contents of these files, and of all files in these folders. */
function hashOf(paths) {
  const hash = createHash("sha256");
  const add = (path) => {
    const stats = statSync(path, { throwIfNoEntry: false });
    if (stats?.isDirectory()) for (const name of readdirSync(path).sort()) add(join(path, name));
    else if (stats) hash.update(`${path}\0${stats.size}\0`).update(readFileSync(path));
  };
  paths.forEach(add);
  return hash.digest("hex");
}

function buildIfStale() {
  const [builtFrom, built] = existsSync(STAMP) ? readFileSync(STAMP, "utf8").split(" ") : [];
  // Hashed before the build, so that an edit made during it causes another.
  const inputs = hashOf(INPUTS);
  const isIntact = built === hashOf(["dist"]);
  if (isIntact && builtFrom === inputs) return;
  // An incremental tsc does not notice that its output was deleted or replaced.
  if (!isIntact) rmSync(".cache/build.tsbuildinfo", { force: true });
  npm("run", "--silent", "build");
  mkdirSync(".cache", { recursive: true });
  writeFileSync(STAMP, `${inputs} ${hashOf(["dist"])}`);
}

if (!isInstalled()) {
  console.error("Installing dependencies…");
  npm("ci", "--include=dev", "--ignore-scripts", "--no-audit", "--no-fund", "--loglevel=error");
}
buildIfStale();
