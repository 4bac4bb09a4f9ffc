import type { Command } from "commander";
import { ConfigError } from "../../base/config-error.js";
import type { Room } from "../../room/room.js";
import { type CommonFlags, portFlag, programName, withExamples } from "../flags.js";
import { missingFile, withRoom } from "../open-room.js";
import { note, print, printJson } from "../output/print.js";

interface Flags extends CommonFlags {
  readonly all?: boolean;
  readonly port?: number;
  readonly host?: string;
  readonly token?: string;
  readonly reveal?: boolean;
}

const PORT = 7678;

export function addConsoleCommand(program: Command): void {
  const command = program
    .command("console")
    .summary("serve the web console")
    .description(
      "Serve the web console for waiting messages and dead letters, until Ctrl-C. --queue may repeat.",
    )
    .option("--all", "show every queue that `status --all` lists")
    .option("--port <n>", `the port; 0 picks a free one (default: ${PORT})`, portFlag)
    .option("--host <address>", "the address to bind; a non-loopback one needs a token (default: 127.0.0.1)")
    .option("--token <secret>", "require this token on every request (default: $POSTROOM_CONSOLE_TOKEN)")
    .option("--reveal", "show redacted values, to everyone who can open the console")
    .action(async () => {
      const flags = command.optsWithGlobals<Flags>();
      if (flags.all && flags.queue) throw new ConfigError("Give --all or --queue, not both.");
      const token = tokenOf(flags);
      await withRoom(command, (room) => serve(room, flags, token), { manyQueues: true });
    });
  withExamples(command, "console --all", "console --queue orders --queue billing --port 8080");
}

async function serve(room: Room, flags: Flags, token: string | undefined): Promise<void> {
  const signalled = nextSignal();
  // Loaded here, so that no other command pays for the web server.
  const { startConsole } = await import("../../console/server.js");
  const { commandLine } = await import("../../console/app.js");
  const program = programName();
  // Not an error, because a console may be started before the first sender or worker.
  const missing = missingFile(room);
  if (missing !== undefined)
    note(
      `warning: there is no SQLite file at ${missing}. Opening the console creates an empty one.`,
      "yellow",
    );
  const running = await startConsole(room, {
    port: flags.port ?? PORT,
    host: flags.host?.replace(/^\[(.*)\]$/, "$1") ?? "127.0.0.1",
    token,
    queues: flags.all ? "all" : [...new Set(flags.queue ?? [room.queue])],
    reveal: flags.reveal ?? false,
    readOnly: false,
    cli: commandLine(program, { url: flags.url, outbox: flags.outbox, handlers: flags.handlers }),
  });
  await (flags.json ? printJson({ url: running.url }) : print(running.url));
  if (!flags.json)
    note(`The console is ready${token ? ", and asks for the token" : ""}. Ctrl-C stops it.`, "dim");
  await signalled;
  await running.close();
}

function tokenOf(flags: Flags): string | undefined {
  const token = flags.token ?? process.env.POSTROOM_CONSOLE_TOKEN;
  // An empty token is most likely a variable that was never set, and must not open the console to all.
  if (token === undefined || /^[!-~]+$/.test(token)) return token;
  const source = flags.token === undefined ? "POSTROOM_CONSOLE_TOKEN" : "--token";
  throw new ConfigError(
    `${source} ${token === "" ? "is empty" : "must be ASCII with no spaces"}. \`openssl rand -hex 24\` makes a good one.`,
  );
}

/** A second signal finds no listener, and so ends the process at once. */
function nextSignal(): Promise<void> {
  return new Promise((resolve) => {
    const stop = (): void => {
      process.off("SIGINT", stop).off("SIGTERM", stop);
      resolve();
    };
    process.on("SIGINT", stop).on("SIGTERM", stop);
  });
}
