import { readdir, realpath, stat } from "node:fs/promises";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { ConfigError, throwIfFaulty } from "../base/config-error.js";
import { errorMessage } from "../base/describe-error.js";
import { type Definition, isDefinition } from "../define/definition.js";
import { ruleFile, ruleFolder } from "../define/rules.js";
import { importSource } from "./import-source.js";

const SOURCE = /\.m?[jt]s$/;
const NOT_SOURCE = /\.(test|spec|d)\.m?[jt]s$/;
const RULES = /\.rules\.json$/;
// Kubernetes mounts a ConfigMap twice: as links, and whole in a folder whose name begins with a dot.
const SKIPPED = /^(\.|(node_modules|__tests__|__mocks__)$)/;

/**
 * Imports every `.ts`, `.mts`, `.js` and `.mjs` file under `dir` (tests and `.d.ts` aside) in path order,
 * with no build step, and collects the exported definitions and the `*.rules.json` files.
 */
export async function loadHandlers(dir: string | URL): Promise<Definition[]> {
  const root = resolve(dir instanceof URL ? fileURLToPath(dir) : dir);
  if (!(await stat(root).catch(() => undefined))?.isDirectory()) {
    throw new ConfigError(
      `There is no handlers folder at ${root}. Name yours with --handlers, or make one with \`postroom init\`.`,
    );
  }
  const found = new Set<Definition>();
  const ruleFiles = new Map<string, Definition>();
  const faults: string[] = [];
  for (const file of await filesUnder(root, new Set())) {
    if (RULES.test(file)) ruleFiles.set(file, ruleFile(file));
    if (!SOURCE.test(file) || NOT_SOURCE.test(file)) continue;
    try {
      for (const definition of definitionsIn(await importSource(file))) found.add(definition);
    } catch (error) {
      faults.push(error instanceof ConfigError ? error.message : errorMessage(error));
    }
  }
  throwIfFaulty("the handlers folder", faults);
  if (ruleFiles.size > 0 || [...found].some(({ kind }) => kind === "action")) {
    const list = async (): Promise<string[]> =>
      (await filesUnder(root, new Set())).filter((file) => RULES.test(file));
    found.add(ruleFolder(root, ruleFiles, list));
  }
  return [...found, ...ruleFiles.values()].sort((a, b) => a.order - b.order);
}

/**
 * Node names only those exports of a CommonJS file that it can see without running it. All of them are under
 * `default`, and the file's own default export is under that one's.
 */
function definitionsIn(exports: unknown, depth = 2): Definition[] {
  if (isDefinition(exports)) return [exports];
  if (typeof exports !== "object" || exports === null) return [];
  const named = Object.values(exports).flat(8).filter(isDefinition);
  const inner: unknown = depth > 0 && Object.hasOwn(exports, "default") && Reflect.get(exports, "default");
  return isPlain(inner) ? [...named, ...definitionsIn(inner, depth - 1)] : named;
}

/** Reading the fields of anything else, such as a database client, may start something. */
function isPlain(value: unknown): boolean {
  const prototype = typeof value === "object" && value !== null ? Reflect.getPrototypeOf(value) : undefined;
  // By the length of the chain, since a test runner may have an Object.prototype of its own.
  return prototype === null || (prototype !== undefined && Reflect.getPrototypeOf(prototype) === null);
}

/** In the order of code points, so that it is the same in every locale. Links are followed once. */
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
