// Loads the user's TypeScript and JavaScript with no build step, and evaluates each real file once.
//
// If the process's own loader can load a file, that loader is used, so that handlers share the application's
// modules. Any other file is compiled and run here, and the same choice is made for each of its imports. No hook
// is registered with Node, because that would change how the rest of the application loads and slow every later
// import.
import { readFileSync, realpathSync } from "node:fs";
import { isBuiltin, Module } from "node:module";
import { dirname, relative, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { isPromise } from "node:util/types";
import { runInThisContext } from "node:vm";
import { ConfigError } from "../base/config-error.js";
import { errorMessage } from "../base/describe-error.js";
import { nativeImport, nativeRequire } from "../base/lazy-load.cjs";
import { likelyEncoding, readText } from "../decode/text.js";
import { compile, type Compiled, isTypeScript, type Source } from "./compile-source.js";
import { compilerOptionsFor, isEsModule, isInPackage, resolveImport } from "./project.js";

/** One try at loading a file and all that it imports. */
interface Attempt {
  /** What `import "postroom"` gives: the copy that is running, wherever the file is. */
  readonly postroom: unknown;
  readonly compile: (source: Source) => Compiled;
}

interface Loaded {
  readonly module: Module;
  /** Settles when the file has run to its end. */
  readonly done: unknown;
}

const SOURCE = /\.([cm]?[jt]s|[jt]sx)$/;
const MODULE_SYNTAX =
  /(^|[\s;])(import[\s\w*,{}]*from\b|import\s*["'*{]|export\s*([*{]|(default|class|function|const|var|let|async)\b)|import\.meta\b)/;

/** How 1.0.0 compiled every file, whatever tsconfig.json said. A folder that needs this must still load. */
const LENIENT = { experimentalDecorators: true, emitDecoratorMetadata: true, verbatimModuleSyntax: false };

const NO_COMPILERS =
  "it does not run as it is, and postroom's compilers are not installed here, as in a bundle. " +
  "Import the definitions, and pass them as `handlers`.";

const require = nativeRequire();
/** The files that were compiled here, by real path. */
const loaded = new Map<string, Loaded>();

/** Gives the exports of a file. `warn` gets what could not be done as tsconfig.json asks. */
export async function importSource(
  file: string,
  warn: (warning: string) => void,
): Promise<Record<string, unknown>> {
  const name = relative(process.cwd(), file);
  const postroom = await import("../index.js");
  const load = async (compile: Attempt["compile"]): Promise<Record<string, unknown>> => {
    const path = realpathSync(file);
    await loaded.get(path)?.done;
    return (await importFile(path, { postroom, compile })) as Record<string, unknown>;
  };
  /** The files that might load with other compiler options, with their kind of decorator. */
  const doubtful = new Map<string, Compiled["decorators"]>();
  const asConfigured = (source: Source): Compiled => {
    doubtful.set(source.file, undefined); // It stays if the compiler throws.
    const compiled = compile(source);
    const { decorators, warning } = compiled;
    if (decorators ?? source.options.verbatimModuleSyntax) doubtful.set(source.file, decorators);
    else doubtful.delete(source.file);
    if (warning) warn(warning);
    return compiled;
  };
  try {
    return await load(asConfigured);
  } catch (error) {
    const reason = hasCompilers() ? reasonOf(error, file) : NO_COMPILERS;
    const failure = new ConfigError(`${name} cannot be loaded: ${reason}`, { cause: error });
    // An experimental decorator that is called as a standard one throws a TypeError. After any other error, the
    // decorator may be a real standard one, which LENIENT would silently drop.
    if ((error as Error | undefined)?.name !== "TypeError") {
      for (const [path, decorators] of doubtful) if (decorators === "standard") doubtful.delete(path);
    }
    if (doubtful.size === 0) throw failure;
    const leniently = (source: Source): Compiled =>
      doubtful.has(source.file)
        ? compile({ ...source, options: { ...source.options, ...LENIENT } })
        : asConfigured(source);
    const exports = await load(leniently).catch(() => Promise.reject(failure));
    warn(
      `${name} does not load as tsconfig.json describes it (${reason}), so it was loaded with ` +
        `${JSON.stringify(LENIENT)}. Put the options that it needs in tsconfig.json.`,
    );
    return exports;
  }
}

/** Of the require stack of a missing module, only the file that imports it is of use. */
function reasonOf(error: unknown, file: string): string {
  return errorMessage(error).replace(/\nRequire stack:\n- (.*)[^]*/, (_, importer: string) =>
    importer === file ? "" : ` (imported by ${relative(process.cwd(), importer)})`,
  );
}

function hasCompilers(): boolean {
  try {
    return ["esbuild", "jiti"].every((name) => require.resolve(name));
  } catch {
    return false;
  }
}

/** Whether a file has been evaluated, as far as can be told: Node does not list its ES modules. */
export function isLoaded(file: string): boolean {
  return loaded.has(file) || file in require.cache;
}

async function importFile(file: string, attempt: Attempt): Promise<unknown> {
  if (!loaded.has(file) && isForHost(file)) {
    try {
      return withInterop(needsRequire(file) ? require(file) : await nativeImport(pathToFileURL(file).href));
    } catch (error) {
      if (!SOURCE.test(file)) throw error;
    }
  }
  // In a cycle of imports the file is still running, and its exports are not all there yet.
  const known = loaded.get(file);
  if (known) return withInterop(known.module.exports);
  const { module, done } = evaluate(file, attempt, true);
  await done;
  return withInterop(module.exports);
}

function requireFile(file: string, attempt: Attempt): unknown {
  if (!loaded.has(file) && isForHost(file)) {
    try {
      return withInterop(require(file));
    } catch (error) {
      if (!SOURCE.test(file)) throw error;
    }
  }
  return withInterop((loaded.get(file) ?? evaluate(file, attempt, false)).module.exports);
}

/** Compiles a file and starts it. It has the variables of CommonJS and of an ES module, whichever it is. */
function evaluate(file: string, attempt: Attempt, async: boolean): Loaded {
  const text = readSource(file);
  const { code } = attempt.compile({ file, text, async, options: compilerOptionsFor(file) });
  // The last two names are those that jiti's transform gives to import() and import.meta.resolve().
  const parameters = "exports, require, module, __filename, __dirname, jitiImport, jitiESMResolve";
  const body = runInThisContext(`(${async ? "async " : ""}function (${parameters}) { ${code}\n})`, {
    filename: file,
  }) as (...args: unknown[]) => unknown;

  const ownRequire = nativeRequire(file);
  const requireFrom = (specifier: string): unknown => {
    if (specifier === "postroom") return withInterop(attempt.postroom);
    if (isBuiltin(specifier)) return ownRequire(specifier);
    return requireFile(resolveImport(specifier, file, "require"), attempt);
  };
  const importFrom = async (given: string | URL): Promise<unknown> => {
    const specifier = String(given);
    if (specifier === "postroom") return withInterop(attempt.postroom);
    if (isBuiltin(specifier)) return ownRequire(specifier);
    if (specifier.startsWith("data:")) return withInterop(await nativeImport(specifier));
    return importFile(resolveImport(specifier, file, "import"), attempt);
  };
  const resolveUrl = (specifier: string): string =>
    isBuiltin(specifier) ? specifier : pathToFileURL(resolveImport(specifier, file, "import")).href;
  const resolvePath = (specifier: string): string =>
    isBuiltin(specifier) ? specifier : resolveImport(specifier, file, "require");

  const module = Object.assign(new Module(file), { filename: file, exports: {} });
  module.require = Object.assign(requireFrom, ownRequire, { resolve: resolvePath });
  const entry = { module, done: undefined as unknown };
  loaded.set(file, entry);
  // So that a later require() by the application gets this instance.
  require.cache[file] = module;
  const finish = (): void => {
    // jiti's transform reports a syntax error in this way.
    const exports = module.exports as { __JITI_ERROR__?: { message: string; line: number } } | undefined;
    const problem = code.startsWith("exports.__JITI_ERROR__") ? exports?.__JITI_ERROR__ : undefined;
    if (problem) throw new SyntaxError(`${problem.message} (${relative(process.cwd(), file)})`);
    module.loaded = true;
  };
  const forget = (error: unknown): never => {
    loaded.delete(file);
    Reflect.deleteProperty(require.cache, file);
    throw error;
  };
  try {
    // eslint-disable-next-line @typescript-eslint/unbound-method -- it does not use `this`
    const result = body(module.exports, module.require, module, file, dirname(file), importFrom, resolveUrl);
    if (async) entry.done = Promise.resolve(result).then(finish).catch(forget);
    else finish();
  } catch (error) {
    forget(error);
  }
  return entry;
}

/** Whether to try the process's own loader first. If that fails, the file is compiled here. */
function isForHost(file: string): boolean {
  if (!SOURCE.test(file) || require.cache[file]?.loaded || isJest()) return true;
  if (isTypeScript(file) || file.endsWith(".jsx")) return hostRunsTypeScript();
  if (isInPackage(file) || hostRunsTypeScript()) return true;
  // Node would guess the format and print a warning. If the main script is written the same way, Node does that
  // anyway.
  if (isUndeclaredEsModule(file) && !isUndeclaredEsModule(mainScript())) return false;
  // A Node that strips types would load its own second instance of a TypeScript file that is compiled here.
  return !reachesTypeScript(file, new Set());
}

function needsRequire(file: string): boolean {
  if (/\.(json|node)$/.test(file) || isJest()) return true;
  if (!isTypeScript(file) && !file.endsWith(".jsx")) return false;
  return require.cache[file]?.loaded === true || (hasRequireHook() && !isEsModule(file));
}

/** Jest has a module registry of its own, and its `require` has no extensions. */
function isJest(): boolean {
  return !(".js" in requireHooks());
}

function hasRequireHook(): boolean {
  return ".ts" in requireHooks();
}

function requireHooks(): object {
  // eslint-disable-next-line @typescript-eslint/no-deprecated -- tsx, ts-node and swc still register there
  return require.extensions;
}

function hostRunsTypeScript(): boolean {
  if (hasRequireHook() || isTypeScript(mainScript()) || "Bun" in globalThis) return true;
  const flags = `${process.execArgv.join(" ")} ${process.env.NODE_OPTIONS ?? ""}`;
  if (/--(import|(experimental-)?loader)[= ]\S*\b(tsx|ts-node|swc-node)\b/.test(flags)) return true;
  // Node loads this part of itself when it first strips the types of a file.
  const { moduleLoadList = [] } = process as { moduleLoadList?: string[] };
  return moduleLoadList.some((name) => name.includes("amaro"));
}

function mainScript(): string {
  return resolve(process.argv[1] ?? "");
}

function isUndeclaredEsModule(file: string): boolean {
  return file.endsWith(".js") && !isEsModule(file) && MODULE_SYNTAX.test(readOrEmpty(file));
}

function reachesTypeScript(file: string, seen: Set<string>): boolean {
  if (isTypeScript(file)) return true;
  if (seen.has(file) || !SOURCE.test(file)) return false;
  seen.add(file);
  const imports = readOrEmpty(file).matchAll(/\b(?:from|import|require)\s*\(?\s*["'](\.\.?\/[^"']+)["']/g);
  return [...imports].some(([, path = ""]) => reachesTypeScript(resolve(dirname(file), path), seen));
}

/** Windows PowerShell writes UTF-16. Any other file is read as Node would read it, even if it is not valid UTF-8. */
function readSource(file: string): string {
  const bytes = readFileSync(file);
  const encoding = likelyEncoding(bytes);
  return encoding === "UTF-16LE" || encoding === "UTF-16BE" ? readText(bytes, "The file") : bytes.toString();
}

function readOrEmpty(file: string): string {
  try {
    return readFileSync(file, "utf8");
  } catch {
    return "";
  }
}

/**
 * Lets an ES module and CommonJS import each other in every style: a missing default export is the module, and
 * a missing named export is looked for in the default one. Nothing is cached, so an `export let` stays live.
 */
function withInterop(exports: unknown): unknown {
  if (!isObject(exports) || isPromise(exports)) return exports;
  return new Proxy(exports, {
    get(target, key): unknown {
      if (key === "__esModule") return true;
      if (key !== "default" && (key in target || key === "then")) return target[key];
      const fallback = target.default;
      if (key === "default") {
        const isWrapped = target.__esModule && isObject(fallback) && typeof fallback.default === "function";
        return isWrapped ? fallback.default : (fallback ?? target);
      }
      const value = isObject(fallback) && !isPromise(fallback) ? fallback[key] : undefined;
      // A class must keep its identity and its static members, and only a method needs its object.
      return typeof value === "function" && !isClass(value) ? value.bind(fallback) : value;
    },
  });
}

function isObject(value: unknown): value is Record<PropertyKey, unknown> {
  return (typeof value === "object" && value !== null) || typeof value === "function";
}

function isClass(value: object): boolean {
  return Object.getOwnPropertyDescriptor(value, "prototype")?.writable === false;
}
