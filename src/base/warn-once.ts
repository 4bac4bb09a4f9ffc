import type { Logger } from "pino";

/** Receives warnings about the user's definitions. It may be called many times with the same text. */
export type Warn = (warning: string) => void;

const warners = new WeakMap<Logger, Warn>();

/** Logs each text once for this logger. The texts must come from a bounded set, so they must quote no payload. */
export function warnOnce(log: Logger): Warn {
  let warn = warners.get(log);
  if (warn === undefined) {
    const seen = new Set<string>();
    warn = (warning) => {
      if (seen.size < seen.add(warning).size) log.warn(warning);
    };
    warners.set(log, warn);
  }
  return warn;
}
