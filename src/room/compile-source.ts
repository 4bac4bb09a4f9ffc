// Turns one of the user's files into the body of a function that import-source.ts runs. esbuild compiles it as
// tsx would, and the Babel inside jiti then rewrites its imports and exports, which esbuild cannot do for a
// file with top-level await. Each compiler is loaded only when a file that is not in the cache needs it.
import { createHash, randomUUID } from "node:crypto";
import { lstatSync, mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { SourceMap, type SourceMapPayload } from "node:module";
import { tmpdir } from "node:os";
import { join, relative } from "node:path";
import type * as Esbuild from "esbuild";
import type { TsConfigJson } from "get-tsconfig";
import type * as Jiti from "jiti";
import type * as TypeScript from "typescript";
import { nativeRequire } from "../base/lazy-load.cjs";

export interface Source {
  readonly file: string;
  readonly text: string;
  readonly options: TsConfigJson.CompilerOptions;
  /** Whether the body may await its imports. A file that is loaded by `require` may not. */
  readonly async: boolean;
}

export interface Compiled {
  readonly code: string;
  readonly decorators?: "standard" | "experimental" | undefined;
  readonly warning?: string | undefined;
}

/** JavaScript with a source map. */
interface Emitted {
  readonly code: string;
  readonly map?: string | undefined;
}

/** Increase this when a change here gives different output for the same source and compilers. */
const CACHE_FORMAT = 1;

const require = nativeRequire();

export const isTypeScript = (file: string): boolean => /\.([cm]?ts|tsx)$/.test(file);

export function compile(source: Source): Compiled {
  const { options, file } = source;
  const needsMetadata = options.experimentalDecorators && options.emitDecoratorMetadata && isTypeScript(file);
  const typescript = needsMetadata ? projectTypeScript(file) : undefined;
  return cached(source, typescript ?? "esbuild", () => {
    const emitted = withEsbuild(source);
    const decorators = decoratorsIn(emitted.code);
    if (!needsMetadata || !decorators) return { code: withBabel(source, emitted), decorators };
    const withMetadata = typescript === undefined ? undefined : withTypeScript(source, typescript);
    if (withMetadata) return { code: withBabel(source, withMetadata), decorators };
    const warning =
      `emitDecoratorMetadata cannot be honoured for ${relative(process.cwd(), file)}, because the project has ` +
      "no typescript package with a compiler API. Its metadata may be wrong or missing. Compile the project with tsc, " +
      "and load the handlers from the compiled output.";
    if (file.endsWith(".tsx")) return { code: withBabel(source, emitted), decorators, warning };
    // With no Reflect.metadata, jiti's stand-in for it would replace each decorated method with the prototype.
    const code = withBabel(source).replaceAll(") || ((t) => t)", ") || (() => {})");
    return { code, decorators, warning };
  });
}

/** Undefined until esbuild is needed, and false if the application had already loaded it for itself. */
let ownsEsbuild: boolean | undefined;

function loadEsbuild(): typeof Esbuild {
  ownsEsbuild ??= !(require.resolve("esbuild") in require.cache);
  return require("esbuild") as typeof Esbuild;
}

/**
 * Stops esbuild's thread and child process, which would otherwise hold their memory for as long as the worker
 * runs. They restart on demand. The child stays in the process table as a zombie, because its thread cannot reap
 * it.
 */
export function releaseCompiler(): void {
  if (ownsEsbuild) void loadEsbuild().stop();
}

function withEsbuild({ file, text, options }: Source): Emitted {
  const { transformSync } = loadEsbuild();
  // "preserve" leaves JSX to a later tool, and here there is none.
  const isClassic = options.jsx === "react" || (options.jsxFactory && !options.jsx?.startsWith("react-jsx"));
  const jsx = isClassic ? "react" : options.jsx === "react-jsxdev" ? options.jsx : "react-jsx";
  try {
    return transformSync(text, {
      sourcefile: file,
      loader: file.endsWith(".tsx") ? "tsx" : isTypeScript(file) ? "ts" : "jsx",
      target: "es2022",
      // Leave this syntax unchanged, because Babel rewrites it or Node supports it.
      supported: { "import-attributes": true, "regexp-set-notation": true, hashbang: true },
      tsconfigRaw: JSON.stringify({ compilerOptions: { ...options, jsx } }),
      sourcemap: true,
      sourcesContent: false,
      logLevel: "silent",
    });
  } catch (error) {
    const [first] = (error as Partial<Esbuild.TransformFailure>).errors ?? [];
    if (!first?.location) throw error;
    const { line, column } = first.location;
    // eslint-disable-next-line preserve-caught-error -- as a cause, it would repeat the message twice over
    throw new SyntaxError(`${first.text} (${relative(process.cwd(), file)}:${line}:${column + 1})`);
  }
}

/**
 * Detects decorators by the helper functions that esbuild adds, since an `@` in the source may be in a comment or
 * a string.
 */
function decoratorsIn(code: string): Compiled["decorators"] {
  if (/^var __decoratorStart = /m.test(code)) return "standard";
  return /^var __decorateClass = /m.test(code) ? "experimental" : undefined;
}

function projectTypeScript(file: string): string | undefined {
  try {
    return nativeRequire(file).resolve("typescript");
  } catch {
    return undefined;
  }
}

/** Only TypeScript itself writes decorator metadata. Gives undefined for a version that has no API. */
function withTypeScript({ file, text, options }: Source, path: string): Emitted | undefined {
  const ts = require(path) as Partial<typeof TypeScript>;
  if (!ts.transpileModule || !ts.convertCompilerOptionsFromJson) return undefined;
  const json = {
    ...options,
    module: "esnext",
    moduleResolution: "bundler",
    jsx: options.jsx?.startsWith("react") && options.jsx !== "react-native" ? options.jsx : "react-jsx",
    importHelpers: false,
    sourceMap: true,
    inlineSourceMap: false,
  };
  const compilerOptions = ts.convertCompilerOptionsFromJson(json, ".").options;
  const { outputText, sourceMapText } = ts.transpileModule(text, { fileName: file, compilerOptions });
  return { code: outputText, map: sourceMapText };
}

/**
 * Without `emitted`, Babel compiles the source itself: it strips the types, and guesses decorator metadata from
 * them.
 */
function withBabel({ file, text, async }: Source, emitted?: Emitted): string {
  const { createJiti } = require("jiti") as typeof Jiti;
  return createJiti(file, { fsCache: false, interopDefault: true, sourceMaps: false }).transform({
    source: emitted?.code ?? text,
    filename: file,
    ts: !emitted,
    async,
    babel: { comments: false, plugins: emitted?.map ? [originalLines(emitted.map)] : [] },
  });
}

interface SyntaxNode {
  loc?: Record<"start" | "end", { line: number; column: number }> | null;
}

interface Babel {
  readonly types: { traverseFast(root: SyntaxNode, visit: (node: SyntaxNode) => void): void };
}

/**
 * A Babel plugin that prints each piece of code on the line where the user wrote it. Node applies no source
 * map to this code, and the stack in a dead letter must name the right line.
 */
function originalLines(map: string): (babel: Babel) => object {
  const lines = new SourceMap(JSON.parse(map) as SourceMapPayload);
  return ({ types }) => ({
    pre({ ast }: { ast: SyntaxNode }) {
      types.traverseFast(ast, (node) => {
        if (!node.loc) return;
        const entry = lines.findEntry(node.loc.start.line - 1, node.loc.start.column);
        const place = { line: "originalLine" in entry ? entry.originalLine + 1 : 1, column: 0 };
        node.loc = { start: place, end: place };
      });
    },
  });
}

let cache: { readonly folder: string | undefined; readonly versions: readonly string[] } | undefined;

/** Each source file has one entry, which an edit overwrites. A cache that cannot be used costs only time. */
function cached(source: Source, compiler: string, make: () => Compiled): Compiled {
  const { folder, versions } = (cache ??= {
    folder: privateFolder(),
    versions: ["esbuild", "jiti"].map(
      (name) => (require(`${name}/package.json`) as { version: string }).version,
    ),
  });
  if (folder === undefined) return make();
  const path = join(folder, `${hash([source.file, source.async, compiler])}.json`);
  const key = hash([CACHE_FORMAT, versions, source]);
  try {
    const entry = JSON.parse(readFileSync(path, "utf8")) as Compiled & { key: string };
    if (entry.key === key) return entry;
  } catch {
    // There is no entry yet.
  }
  const compiled = make();
  try {
    // Workers that start together must not read half a file.
    const temporary = `${path}.${randomUUID()}`;
    writeFileSync(temporary, JSON.stringify({ ...compiled, key }));
    renameSync(temporary, path);
  } catch {
    // The disk is full or read-only.
  }
  return compiled;
}

/** Cached code is executed, so the folder must not be writable by other users. */
function privateFolder(): string | undefined {
  const user = process.getuid?.();
  const folder = join(tmpdir(), `postroom-compiled-${user ?? "cache"}`);
  try {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    const { uid, mode } = lstatSync(folder);
    return user === undefined || (uid === user && (mode & 0o022) === 0) ? folder : undefined;
  } catch {
    return undefined;
  }
}

function hash(value: unknown): string {
  return createHash("sha256").update(JSON.stringify(value)).digest("hex").slice(0, 32);
}
