import { ConfigError } from "../base/config-error.js";
import { errorMessage } from "../base/describe-error.js";
import { requireRe2 } from "../base/lazy-load.cjs";
import { spend } from "./time-limit.js";

type Re2 = ReturnType<typeof requireRe2>;

let engine: Re2 | undefined;

/**
 * A test that takes time in proportion to its text and its pattern: it never backtracks. Throws a ConfigError
 * for a pattern or an option that cannot be used.
 */
export function compileRegex(pattern: string | RegExp, options: string): (text: string) => boolean {
  // Loaded on first use, with `require`, because `where` is synchronous.
  const { RE2JS } = (engine ??= requireRe2());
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
    const compile = (): InstanceType<Re2["RE2JS"]> => RE2JS.compile(RE2JS.translateRegExp(source), flags);
    let compiled = compile();
    let running = false;
    const size = compiled.programSize();
    return (text) => {
      spend(text.length * size);
      // A search that the time limit cut short may have left its cache half written.
      if (running) compiled = compile();
      running = true;
      const found = compiled.test(text);
      running = false;
      return found;
    };
  } catch (error) {
    throw new ConfigError(
      `$regex cannot be used (${errorMessage(error)}). Patterns have RE2's syntax, with no look-around and no back-references.`,
    );
  }
}
