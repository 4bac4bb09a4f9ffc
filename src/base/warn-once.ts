import type { Logger } from "pino";

/** Where a warning about the user's definitions goes. The same text may be given many times. */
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
