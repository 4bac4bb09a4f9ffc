import type { ErrorInfo } from "../base/describe-error.js";

// In a bundle this matches nothing, since postroom's frames cannot be told from the user's there.
const ROOT = /^(.+\/)dispatch\/own-frames\.[jt]s$/.exec(import.meta.url)?.[1];

/** Removes postroom's own frames from the stack, leaving the user's code. */
export function withoutOwnFrames(error: ErrorInfo): ErrorInfo {
  if (ROOT === undefined) return error;
  const isOwn = (line: string): boolean =>
    /^\s+at /.test(line) && (line.includes(ROOT) || line.includes("(node:internal/"));
  return {
    ...error,
    stack: error.stack
      .split("\n")
      .filter((line) => !isOwn(line))
      .join("\n"),
  };
}
