import { resolve } from "node:path";
import { ConfigError } from "../../base/config-error.js";

/** The absolute path that `sqlite:PATH` or `sqlite:///PATH` names. Nothing in it is decoded. */
export function databasePath(url: string): string {
  const path = url.replace(/^sqlite:(\/\/)?/i, "");
  if (path.trim() === "" || path.includes("\0")) {
    throw new ConfigError(
      `The URL ${JSON.stringify(url)} names no file. Write it like sqlite:data/queue.db.`,
    );
  }
  if (path === ":memory:") {
    throw new ConfigError(
      "A queue in memory would lose its messages, so sqlite::memory: is refused. " +
        "Name a file, or use createHarness from postroom/testing to test handlers with no queue.",
    );
  }
  // In sqlite:///C:/queue.db the third slash is not part of the path.
  return resolve(process.platform === "win32" ? path.replace(/^\/(?=[a-z]:)/i, "") : path);
}
