import type { Logger } from "pino";
import { redactedPaths } from "../dead-letters/letter-of.js";
import { textMaskFor } from "../dead-letters/mask-letter.js";
import type { TextMask } from "../dead-letters/mask-text.js";
import { MASK } from "../decode/mask.js";
import type { Run } from "../dispatch/run.js";

const MAX_DEPTH = 12;

/** Masks the values at a message's `redact` paths in any text. Undefined if it has no such paths. */
export function redactionOf(run: Run): TextMask | undefined {
  const type = run.wireRoute?.type.name ?? null;
  const paths = redactedPaths(run, type);
  return paths.length === 0 ? undefined : textMaskFor(run.record, paths, type);
}

/** Makes a step's own logger mask its message's `redact` values, under whatever name they are logged. */
export function redactLog(log: Logger, run: Run): Logger {
  const mask = redactionOf(run);
  if (!mask) return log;
  for (const level of Object.keys(log.levels.values)) maskLevel(log, level, mask);
  // A child inherits those methods, but its bindings are written out when it is made.
  // eslint-disable-next-line @typescript-eslint/unbound-method -- it is applied to its logger
  const { child } = log;
  return Object.assign(log, {
    child(this: Logger, bindings: unknown, options: unknown): unknown {
      return Reflect.apply(child, this, [masked(bindings, mask, new Set()), options]);
    },
  });
}

/** pino assigns these methods anew when a logger or a child gets another level, so the mask is an accessor. */
function maskLevel(log: Logger, level: string, mask: TextMask): void {
  const unmasked = Symbol(level);
  type Masking = Logger & Record<typeof unmasked, (...parts: unknown[]) => void>;
  function write(this: Masking, ...parts: unknown[]): void {
    if (this.isLevelEnabled(level)) this[unmasked](...parts.map((part) => masked(part, mask, new Set())));
  }
  Reflect.set(log, unmasked, Reflect.get(log, level));
  Object.defineProperty(log, level, {
    get: () => write,
    set(this: Masking, method: Masking[typeof unmasked]) {
      this[unmasked] = method;
    },
  });
}

function masked(value: unknown, mask: TextMask, above: ReadonlySet<object>): unknown {
  if (typeof value === "string") return mask(value);
  if (typeof value === "number" || typeof value === "bigint")
    return mask(String(value)) === MASK ? MASK : value;
  if (typeof value !== "object" || value === null || value instanceof Date || ArrayBuffer.isView(value))
    return value;
  if (above.has(value) || above.size === MAX_DEPTH) return "[too deep]";
  const path = new Set([...above, value]);
  if (Array.isArray(value)) return value.map((item) => masked(item, mask, path));
  const isError = value instanceof Error;
  if (!isError && "toJSON" in value && typeof value.toJSON === "function") {
    return masked(Reflect.apply(value.toJSON, value, []), mask, path);
  }
  const names = [...Object.keys(value), ...(isError ? ["name", "message", "stack", "cause"] : [])];
  const copy = Object.fromEntries(
    names.map((name) => [mask(name), masked(Reflect.get(value, name), mask, path)]),
  );
  // pino takes an error's type from its constructor. The real prototype's getters would not work on a copy.
  return isError
    ? Object.defineProperty(Object.assign(new Error(), copy), "constructor", { value: value.constructor })
    : copy;
}
