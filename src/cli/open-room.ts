import { existsSync } from "node:fs";
import { resolve } from "node:path";
import type { Command } from "commander";
import { ConfigError } from "../base/config-error.js";
import { withDefaults } from "../base/option-checks.js";
import { printable } from "../base/printable.js";
import type { WaitingSource } from "../operations/waiting.js";
import type { Definitions } from "../registry/settings.js";
import { defaultLogger } from "../room/default-logger.js";
import { loadHandlers } from "../room/load-handlers.js";
import {
  assertOptions,
  DEFAULT_URL,
  outboxFromEnvironment,
  type PostroomOptions,
  urlFromEnvironment,
} from "../room/options.js";
import { Room } from "../room/room.js";
import { databasePath } from "../transports/sqlite/location.js";
import type { CommonFlags } from "./flags.js";
import { note } from "./output/print.js";
import { readableLog } from "./output/readable-log.js";

const CONFIG_FILES = ["ts", "mts", "js", "mjs"].map((ending) => `postroom.config.${ending}`);

const QUEUES_NAMED = 10;

interface Needs {
  /** The command reads `--queue` itself, and may get several. */
  readonly manyQueues?: boolean;
  /** The command opens no queue, so it needs no URL even in production. */
  readonly offline?: boolean;
  /** Options that the command's own flags set. */
  readonly options?: PostroomOptions;
}

/**
 * Runs a command with the room that its flags describe, then closes the room. The handlers are loaded and the
 * broker is connected only if the command needs them.
 */
export async function withRoom<T>(
  command: Command,
  use: (room: Room) => Promise<T>,
  needs: Needs = {},
): Promise<T> {
  const flags = command.optsWithGlobals<CommonFlags>();
  if (!needs.manyQueues && new Set(flags.queue).size > 1) {
    throw new ConfigError(`\`${command.name()}\` works on one queue. Give --queue once.`);
  }
  const options = await readOptions(command, needs);
  let definitions: Promise<Definitions> | undefined;
  const room = new Room(options, () => {
    if (flags.handlers === undefined && options.handlers) return Promise.resolve(options.handlers);
    return (definitions ??= loadHandlers(flags.handlers ?? "handlers"));
  });
  try {
    const result = await use(room);
    // A command that needs the handlers has failed by now. One that can do without them must not hide a typo.
    if (definitions && flags.handlers !== undefined && !existsSync(flags.handlers)) {
      note(
        `warning: there is no handlers folder at ${flags.handlers}, so the command ran without one.`,
        "yellow",
      );
    }
    return result;
  } finally {
    await room.close();
  }
}

/** Flags take precedence over the environment, and the environment over the configuration file. */
export async function readOptions(command: Command, needs: Needs): Promise<PostroomOptions> {
  const flags = command.optsWithGlobals<CommonFlags>();
  const config = await readConfig();
  return withDefaults(config, {
    ...needs.options,
    url: flags.url ?? urlFromEnvironment() ?? config.url ?? (needs.offline ? DEFAULT_URL : undefined),
    outbox: flags.outbox ?? outboxFromEnvironment(),
    queue: flags.queue?.[0],
    logger: config.logger ?? (process.stderr.isTTY ? defaultLogger(readableLog) : undefined),
  });
}

/**
 * Called when a queue is empty. Points out the default local file, in case POSTROOM_URL or the folder is
 * wrong.
 */
export function noteIfLocal(command: Command, room: Room): void {
  if (room.url !== DEFAULT_URL || command.optsWithGlobals<CommonFlags>().json) return;
  note(
    `This is the local file ${databasePath(room.url)}. For another queue, set POSTROOM_URL or --url.`,
    "dim",
  );
}

/** The path of the room's SQLite file, if it has one and that does not exist yet. */
export function missingFile({ url }: Room): string | undefined {
  const path = url.startsWith("sqlite:") ? databasePath(url) : undefined;
  return path === undefined || existsSync(path) ? undefined : path;
}

/** The room's queue, for a command that must change nothing. Opening a missing SQLite file would create it. */
export function existingQueue(room: Room): WaitingSource {
  return { ...room.waiting(room.queue), isAbsent: missingFile(room) !== undefined };
}

/** Called when a queue is empty. A misspelt queue or a wrong URL looks the same, and must not pass for good news. */
export async function warnIfUnlisted(room: Room): Promise<void> {
  const path = missingFile(room);
  if (path !== undefined) {
    note(`warning: there is no SQLite file at ${path}. Check the URL and the working directory.`, "yellow");
    return;
  }
  // The client may be allowed to read one queue, but not to list them.
  const queues = await room.queues().catch(() => undefined);
  if (queues === undefined || queues.includes(room.queue)) return;
  const unlisted = `warning: \`status --all\` lists no queue "${printable(room.queue)}"`;
  const names = queues.slice(0, QUEUES_NAMED).map((name) => `"${printable(name)}"`);
  const more = queues.length > QUEUES_NAMED ? " and more" : "";
  note(
    queues.length === 0
      ? `${unlisted}, nor any other. Check the URL.`
      : `${unlisted}. It lists ${names.join(", ")}${more}.`,
    "yellow",
  );
}

async function readConfig(): Promise<PostroomOptions> {
  const file = CONFIG_FILES.find((name) => existsSync(name));
  if (file === undefined) return {};
  const { importSource } = await import("../room/import-source.js");
  const exported = await importSource(resolve(file), (warning) => note(`warning: ${warning}`, "yellow"));
  if (!Object.hasOwn(exported, "default")) {
    throw new ConfigError(`${file} has no default export. Write \`export default { … }\` with the options.`);
  }
  const config: unknown = await exported.default;
  try {
    assertOptions(config);
  } catch (error) {
    throw error instanceof ConfigError ? new ConfigError(`${file}: ${error.message}`) : error;
  }
  return { ...config };
}
