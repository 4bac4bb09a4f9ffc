import { createServer } from "node:http";
import { isIPv6 } from "node:net";
import { getRequestListener } from "@hono/node-server";
import { ConfigError } from "../base/config-error.js";
import { listen } from "../base/listen.js";
import type { Room } from "../room/room.js";
import type { ViewOptions } from "./api.js";
import { createApp } from "./app.js";
import { isLoopback, ownPageOnly } from "./guards.js";
import { requireToken } from "./token.js";

export interface ServerOptions extends ViewOptions {
  readonly port: number;
  readonly host: string;
  readonly token: string | undefined;
}

export interface RunningConsole {
  readonly url: string;
  /** Stops running actions after their batch in flight, and then the server. */
  close(): Promise<void>;
}

/**
 * Does not connect to the broker or load the handlers at start-up. The page reports it if either is
 * unavailable.
 */
export async function startConsole(room: Room, options: ServerOptions): Promise<RunningConsole> {
  const { port, host, token, ...view } = options;
  if (token === undefined && !isLoopback(host)) {
    throw new ConfigError(
      `On --host ${host}, anyone who can reach this machine could read and discard dead letters. ` +
        "Set POSTROOM_CONSOLE_TOKEN or --token to a secret, or leave --host out.",
    );
  }
  // A page on another site has no token, so with one the console may answer to any name, such as a proxy's.
  const guards = token === undefined ? [ownPageOnly(true)] : [requireToken(token), ownPageOnly(false)];
  const app = createApp(room, view, guards);

  // The user's validators run in this process, and must find Node's own Request and Response.
  const respond = getRequestListener((request) => app.fetch(request), { overrideGlobalObjects: false });
  const server = createServer((request, response) => void respond(request, response));
  const bound = await listen(server, port, host);
  const name = host === "0.0.0.0" || host === "::" ? "localhost" : isIPv6(host) ? `[${host}]` : host;
  return {
    url: `http://${name}:${bound}/`,
    async close() {
      server.close();
      server.closeAllConnections();
      await app.close();
    },
  };
}
