import { readdir, readFile, realpath, stat } from "node:fs/promises";
import { basename, join, relative, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { ConfigError, throwIfInvalid } from "../base/config-error.js";
import { errorMessage } from "../base/describe-error.js";
import { type Definition, isDefinition, loadWarning } from "../define/definition.js";
import { ruleFile, ruleFolder } from "../define/rules.js";

const SOURCE = /\.(m?[jt]s|[jt]sx)$/;
const JSX = /\.[jt]sx$/;
const NOT_SOURCE = /\.(test|spec|d)\.([cm]?[jt]s|[jt]sx)$|\.stories\.[jt]sx$/;
const RULES = /\.rules\.json$/;
// Kubernetes mounts a ConfigMap twice: as links, and whole in a folder whose name begins with a dot.
const SKIPPED = /^(\.|(node_modules|__tests__|__mocks__)$)/;

/**
 * Imports every `.ts`, `.mts`, `.tsx`, `.js`, `.mjs` and `.jsx` file under `dir` (tests and `.d.ts` aside) in path
 * order, with no build step, and collects the exported definitions and the `*.rules.json` files.
 */
export async function loadHandlers(dir: string | URL): Promise<Definition[]> {
  const root = resolve(typeof dir === "string" ? dir : fileURLToPath(dir));
  if (!(await stat(root).catch(() => undefined))?.isDirectory()) {
    throw new ConfigError(
      `There is no handlers folder at ${root}. Name yours with --handlers, or make one with \`postroom init\`.`,
    );
  }
  // A program that passes its own array of definitions never loads the compilers.
  const { importSource, isLoaded } = await import("./import-source.js");
  const files = await filesUnder(root, new Set());
  const found = new Set<Definition>();
  const ruleFiles = new Map<string, Definition>();
  const errors: string[] = [];
  const warnings = new Set<string>();
  const skipped: string[] = [];
  for (const file of files) {
    if (RULES.test(file)) ruleFiles.set(file, ruleFile(file));
    else if (!SOURCE.test(file) || NOT_SOURCE.test(file)) skipped.push(file);
    else if (JSX.test(file) && files.includes(file.replace(JSX, ".js")))
      continue; // It is loaded as compiled.
    else {
      try {
        const exports = await importSource(file, (text) => warnings.add(text));
        for (const definition of definitionsIn(exports)) found.add(definition);
      } catch (error) {
        const problem = error instanceof ConfigError ? error.message : errorMessage(error);
        // A folder that 1.0.0 loaded may hold components that only a browser can run.
        if (JSX.test(file)) warnings.add(`${problem}\nAny definitions in it are left out.`);
        else errors.push(problem);
      }
    }
  }
  (await import("./compile-source.js")).releaseCompiler();
  throwIfInvalid("the handlers folder", errors);
  for (const file of skipped) {
    const problem = await whyItMatters(file);
    if (problem && !isLoaded(await realpath(file)))
      warnings.add(`${relative(process.cwd(), file)} ${problem}`);
  }
  for (const text of warnings) found.add(loadWarning(text));
  if (ruleFiles.size > 0 || [...found].some(({ kind }) => kind === "action")) {
    const list = async (): Promise<string[]> =>
      (await filesUnder(root, new Set())).filter((file) => RULES.test(file));
    found.add(ruleFolder(root, ruleFiles, list));
  }
  return [...found, ...ruleFiles.values()].sort((a, b) => a.order - b.order);
}

/** For a file that is not loaded: a warning for the user, if it seems to hold rules or definitions. */
async function whyItMatters(file: string): Promise<string | undefined> {
  const name = basename(file);
  const isCode = /\.[cm]?[jt]sx?$/i.test(name) && !/\.d\.[cm]?ts$/.test(name);
  if (!isCode && !/\.(json[c5]?|ya?ml)$|\.rules$/i.test(name)) return undefined;
  // A folder may hold large files of sample messages.
  const size = (await stat(file).catch(() => undefined))?.size ?? Infinity;
  const text = size < 1_000_000 ? await readFile(file, "utf8").catch(() => "") : "";
  if (!isCode) {
    const hasRules = ["group", "rules", "then"].every((key) => new RegExp(`\\b${key}["']?\\s*:`).test(text));
    if (!hasRules && !/\.rules?(\.\w+)?$/i.test(name)) return undefined;
    return "looks like a rule file, but is not loaded. Rule files are JSON, and their names end in .rules.json.";
  }
  const defines =
    /\b(message|handler|listener|action|middleware|validator|convert|rules|schedule|inbound|provide)\)?\s*[(<]/;
  if (!defines.test(text) || !/["']postroom["']/.test(text) || !/\bexports?\b/.test(text)) return undefined;
  if (NOT_SOURCE.test(name) && /\b(test|it|describe)(\.\w+)*\(/.test(text)) return undefined;
  return NOT_SOURCE.test(name)
    ? "seems to export definitions, but is not loaded, because it is named like a test. Rename it."
    : "seems to export definitions, but is not loaded. End its name in .ts or .js, or export them from such a file.";
}

/**
 * Node exposes as named exports only those that it can detect in a CommonJS file without running it. The full
 * `module.exports` is under `default`, so the file's own default export is under `default.default`.
 */
function definitionsIn(exports: unknown, depth = 2): Definition[] {
  if (isDefinition(exports)) return [exports];
  if (typeof exports !== "object" || exports === null) return [];
  const named = Object.values(exports).flat(8).filter(isDefinition);
  const inner: unknown = depth > 0 && Object.hasOwn(exports, "default") && Reflect.get(exports, "default");
  return isPlain(inner) ? [...named, ...definitionsIn(inner, depth - 1)] : named;
}

/**
 * Only plain objects are searched. Reading the fields of another object, such as a database client, may have side
 * effects.
 */
function isPlain(value: unknown): boolean {
  const prototype = typeof value === "object" && value !== null ? Reflect.getPrototypeOf(value) : undefined;
  // Check the length of the prototype chain, because a test runner may have its own Object.prototype.
  return prototype === null || (prototype !== undefined && Reflect.getPrototypeOf(prototype) === null);
}

/** Lists files in code unit order, which is the same in every locale. Each linked folder is visited once. */
async function filesUnder(dir: string, visited: Set<string>): Promise<string[]> {
  const real = await realpath(dir);
  if (visited.has(real)) return [];
  visited.add(real);
  const files: string[] = [];
  for (const name of await readdir(dir)) {
    if (SKIPPED.test(name)) continue;
    const path = join(dir, name);
    const isFolder = (await stat(path).catch(() => undefined))?.isDirectory();
    files.push(...(isFolder ? await filesUnder(path, visited) : [path]));
  }
  return files.sort();
}
