// What the user's project says about a file: its tsconfig.json, its module format, and where its imports lead.
import { existsSync, readFileSync, realpathSync } from "node:fs";
import { dirname, isAbsolute, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import type * as GetTsconfig from "get-tsconfig";
import type * as Jiti from "jiti";
import type * as Jsonc from "jsonc-parser";
import { errorMessage } from "../base/describe-error.js";
import { nativeRequire } from "../base/lazy-load.cjs";

interface Tsconfig {
  readonly options: GetTsconfig.TsConfigJson.CompilerOptions;
  /** The paths that `paths` and `baseUrl` give for an import. */
  readonly aliases: (specifier: string) => string[];
  /** Whether `files` or `include` names the file. */
  readonly covers: (file: string) => boolean;
  /** The paths of the tsconfig files in `references`. */
  readonly references: readonly string[];
}

const EXTENSIONS = [".js", ".mjs", ".cjs", ".ts", ".tsx", ".mts", ".cts", ".jsx"];
const NO_TSCONFIG: Tsconfig = { options: {}, aliases: () => [], covers: () => false, references: [] };

const require = nativeRequire();
const tsconfigs = new Map<string, Tsconfig>();

export const isInPackage = (file: string): boolean => /[\\/]node_modules[\\/]/.test(file);

/** The compiler options of the nearest tsconfig.json above the file, or else above the working directory. */
export function compilerOptionsFor(file: string): Tsconfig["options"] {
  return (tsconfigFor(file, dirname(file)) ?? tsconfigFor(file, process.cwd()) ?? NO_TSCONFIG).options;
}

/** Whether Node reads the file as an ES module, by its extension or the `type` of its package. */
export function isEsModule(file: string): boolean {
  if (/\.[cm][jt]s$/.test(file)) return /\.m[jt]s$/.test(file);
  const manifest = nearest("package.json", dirname(file));
  try {
    return !!manifest && (JSON.parse(readFileSync(manifest, "utf8")) as { type?: string }).type === "module";
  } catch {
    return false;
  }
}

/** The real path of what `importer` imports. The extension may be left out, or be that of the compiled file. */
export function resolveImport(specifier: string, importer: string, by: "import" | "require"): string {
  if (specifier.startsWith("file:")) return realpathSync(fileURLToPath(specifier));
  const { createJiti } = require("jiti") as typeof Jiti;
  const jiti = createJiti(importer, { fsCache: false, extensions: EXTENSIONS });
  const folders = isInPackage(importer) ? [process.cwd()] : [dirname(importer), process.cwd()];
  const aliases = folders.flatMap((folder) => tsconfigFor(importer, folder)?.aliases(specifier) ?? []);
  const candidates = new Set([...aliases, specifier]);
  let failure: unknown;
  for (const candidate of candidates) {
    for (const name of new Set([candidate, candidate.replace(/\.jsx?$/, ".tsx")])) {
      try {
        // eslint-disable-next-line @typescript-eslint/no-deprecated -- esmResolve ignores the "require" condition
        return realpathSync(by === "import" ? fileURLToPath(jiti.esmResolve(name)) : jiti.resolve(name));
      } catch (error) {
        if (name !== specifier) continue;
        failure = error;
        // `imports` and `exports` in package.json may name a compiled file too. Only Node's error gives its path.
        const target = /^Cannot find module '(.+)'$/.exec(errorMessage(error))?.[1];
        if (target && isAbsolute(target)) candidates.add(target);
      }
    }
  }
  throw failure;
}

/** A tsconfig.json may leave its files, and their options, to the projects in its `references`, as Nx's do. */
function tsconfigFor(file: string, folder: string): Tsconfig | undefined {
  const path = nearest("tsconfig.json", folder);
  if (path === undefined) return undefined;
  const root = tsconfigAt(path);
  if (root.references.length === 0) return root;
  const paths = new Set([path]);
  for (const next of paths) {
    const tsconfig = tsconfigAt(next);
    if (tsconfig.covers(file)) return tsconfig;
    for (const reference of tsconfig.references) paths.add(reference);
  }
  return root;
}

function tsconfigAt(path: string): Tsconfig {
  const tsconfig = tsconfigs.get(path) ?? readTsconfig(path);
  tsconfigs.set(path, tsconfig);
  return tsconfig;
}

function readTsconfig(path: string): Tsconfig {
  const { createFilesMatcher, createPathsMatcher, parseTsconfig } =
    require("get-tsconfig") as typeof GetTsconfig;
  const whole = (): GetTsconfig.TsConfigJsonResolved => parseTsconfig(path);
  // A production install may lack the package that tsconfig.json extends. Its own options still apply.
  const own = (): GetTsconfig.TsConfigJsonResolved => {
    const { parse } = require("jsonc-parser") as typeof Jsonc;
    const config = parse(readFileSync(path, "utf8")) as GetTsconfig.TsConfigJson;
    delete config.extends;
    const options = config.compilerOptions;
    return { ...config, compilerOptions: { ...(options?.paths && { baseUrl: "." }), ...options } };
  };
  for (const read of [whole, own]) {
    try {
      const config = read();
      const aliases = createPathsMatcher({ path, config }) ?? NO_TSCONFIG.aliases;
      const references = (config.references ?? []).map((reference) => {
        const target = resolve(dirname(path), reference.path);
        return target.endsWith(".json") ? target : join(target, "tsconfig.json");
      });
      // Unless it is told that case matters, the library probes the file system to find out.
      const matcher = createFilesMatcher({ path, config }, true);
      return {
        options: config.compilerOptions ?? {},
        aliases,
        covers: (file) => !!matcher(file),
        references,
      };
    } catch {
      // A tsconfig.json that cannot be read does not keep a worker from starting.
    }
  }
  return NO_TSCONFIG;
}

function nearest(name: string, folder: string): string | undefined {
  if (existsSync(join(folder, name))) return join(folder, name);
  return dirname(folder) === folder ? undefined : nearest(name, dirname(folder));
}
