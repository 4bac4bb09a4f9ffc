import { createRequire } from "node:module";
import type * as Re2 from "re2js";
import { ConfigError } from "../base/config-error.js";
import { errorMessage } from "../base/describe-error.js";

let engine: typeof Re2 | undefined;

/**
 * A test that takes time in proportion to its text, whatever the pattern, so that no rule can hang a
 * worker. Throws a ConfigError for a pattern or an option that cannot be used.
 */
export function compileRegex(pattern: string | RegExp, options: string): (text: string) => boolean {
  // Loaded on first use, and synchronously because `where` is.
  const { RE2JS } = (engine ??= createRequire(import.meta.url)("re2js") as typeof Re2);
  const known: Record<string, number> = {
    i: RE2JS.CASE_INSENSITIVE,
    m: RE2JS.MULTILINE,
    s: RE2JS.DOTALL,
    u: 0,
  };
  let flags = 0;
  for (const letter of options + (typeof pattern === "string" ? "" : pattern.flags.replace(/[dg]/g, ""))) {
    const flag = known[letter];
    if (flag === undefined) throw new ConfigError(`$regex has no option "${letter}". Use i, m, s or u.`);
    flags |= flag;
  }
  try {
    const source = typeof pattern === "string" ? pattern : pattern.source;
    const compiled = RE2JS.compile(RE2JS.translateRegExp(source), flags);
    return (text) => compiled.test(text);
  } catch (error) {
    throw new ConfigError(
      `$regex cannot be used (${errorMessage(error)}). Patterns have RE2's syntax, with no look-around and no back-references.`,
    );
  }
}
