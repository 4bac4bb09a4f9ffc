// Installs the real 1.0.0, from a tarball or from its commit, and keeps it in the cache folder.
import { execFile } from "node:child_process";
import { createHash } from "node:crypto";
import * as fs from "node:fs";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { CACHE } from "../../test/brokers/kafka.js";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const VERSION = "1.0.0";
const COMMIT = "da7376cbce73664db91727837801daa9bdecb710";
const QUIETLY = ["--ignore-scripts", "--no-audit", "--no-fund", "--loglevel=error"];

export interface Release {
  /** The built package. A program in this folder or below it imports it as "postroom". */
  readonly dir: string;
  /** The files of its commit. With a tarball and no history, only those that the tarball holds. */
  readonly source: string;
}

/** Resolves with the standard output. The error of a command that fails holds all that it printed. */
export async function run(command: string, args: string[], cwd: string, env = {}): Promise<string> {
  const options = { cwd, env: { ...process.env, ...env }, maxBuffer: 2 ** 26, timeout: 900_000 };
  const { stdout } = await promisify(execFile)(command, args, options).catch((error) => {
    throw new Error(`${error.message}${error.stdout ?? ""}`.trim());
  });
  return stdout;
}

export async function prepareRelease(tarball: string | undefined): Promise<Release> {
  const hasCommit = await run("git", ["cat-file", "-e", COMMIT], ROOT).then(
    () => true,
    () => false,
  );
  const source = hasCommit ? await cached(`source-${COMMIT}`, checkOut) : undefined;
  if (tarball !== undefined) {
    const dir = await install(resolve(process.env.INIT_CWD ?? ".", tarball));
    if (!source) console.error("This clone has no history, so only the tarball's own programs are checked.");
    return { dir, source: source ?? dir };
  }
  if (source) return { dir: await cached(`build-${COMMIT}`, build), source };
  throw new Error(
    `This clone does not have the commit of ${VERSION}, ${COMMIT}. Run git fetch --unshallow, ` +
      `or give the package: npm run compatibility -- postroom-${VERSION}.tgz`,
  );
}

async function checkOut(dir: string): Promise<void> {
  await run("git", ["archive", "--output", join(dir, "source.tar"), COMMIT], ROOT);
  await run("tar", ["-xf", "source.tar"], dir);
  fs.rmSync(join(dir, "source.tar"));
}

async function build(dir: string): Promise<void> {
  console.error(`Building ${VERSION} with its own lock file. This is done once.`);
  await checkOut(dir);
  await run("npm", ["ci", "--include=dev", ...QUIETLY], dir);
  await run("npm", ["run", "build"], dir);
}

async function install(tarball: string): Promise<string> {
  const hash = createHash("sha256").update(fs.readFileSync(tarball)).digest("hex").slice(0, 12);
  const project = await cached(`package-${hash}`, async (dir) => {
    fs.writeFileSync(join(dir, "package.json"), '{ "private": true }');
    await run("npm", ["install", ...QUIETLY, tarball, "zod@4"], dir);
    const found = JSON.parse(await run("npm", ["ls", "--json"], dir)).dependencies.postroom?.version;
    if (found !== VERSION) throw new Error(`${tarball} is not postroom ${VERSION}.`);
  });
  return join(project, "node_modules/postroom");
}

/** The folder gets its name only once it is complete, so an interrupted run never leaves a partial cache entry. */
async function cached(name: string, fill: (dir: string) => Promise<void>): Promise<string> {
  const dir = join(CACHE, `${VERSION}-${name}`);
  if (fs.existsSync(dir)) return dir;
  fs.mkdirSync(CACHE, { recursive: true });
  const partial = fs.mkdtempSync(`${dir}-`);
  try {
    await fill(partial);
    if (!fs.existsSync(dir)) fs.renameSync(partial, dir);
  } finally {
    fs.rmSync(partial, { recursive: true, force: true });
  }
  return dir;
}
