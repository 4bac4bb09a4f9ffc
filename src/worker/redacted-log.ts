import type { Logger } from "pino";
import { redactedPaths } from "../dead-letters/letter-of.js";
import { textMaskFor } from "../dead-letters/mask-letter.js";
import type { TextMask } from "../dead-letters/mask-text.js";
import { MASK } from "../decode/mask.js";
import type { Run } from "../dispatch/run.js";

const LEVELS = ["trace", "debug", "info", "warn", "error", "fatal"] as const;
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
  for (const level of LEVELS) {
    if (!log.isLevelEnabled(level)) continue;
    const write = log[level];
    log[level] = function (this: Logger, ...parts: unknown[]): void {
      Reflect.apply(
        write,
        this,
        parts.map((part) => masked(part, mask, new Set())),
      );
    };
  }
  // A child inherits those methods, but its bindings are written out when it is made.
  // eslint-disable-next-line @typescript-eslint/unbound-method -- it is applied to its logger
  const { child } = log;
  return Object.assign(log, {
    child(this: Logger, bindings: unknown, options: unknown): unknown {
      return Reflect.apply(child, this, [masked(bindings, mask, new Set()), options]);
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
  const copy = Object.fromEntries(names.map((name) => [name, masked(Reflect.get(value, name), mask, path)]));
  return isError ? Object.assign(new Error(), copy) : copy;
}
