import { createServer } from "node:http";
import { isIPv6 } from "node:net";
import { getRequestListener } from "@hono/node-server";
import { Hono } from "hono";
import { HTTPException } from "hono/http-exception";
import { ConfigError } from "../base/config-error.js";
import { errorMessage } from "../base/describe-error.js";
import { listen } from "../base/listen.js";
import { hidePasswords } from "../base/secrets.js";
import type { Room } from "../room/room.js";
import { createApi } from "./api.js";
import { serveAssets } from "./assets.js";
import { isLoopback, ownPageOnly, strictHeaders } from "./guards.js";
import { Jobs } from "./jobs.js";
import type { Session } from "./protocol.js";
import { Searches } from "./searches.js";
import { requireToken } from "./token.js";

export interface ConsoleOptions extends Omit<Session, "url"> {
  readonly port: number;
  readonly host: string;
  readonly token: string | undefined;
}

export interface RunningConsole {
  readonly url: string;
  /** Stops running actions after their batch in flight, and then the server. */
  close(): Promise<void>;
}

/** Reaches for neither the broker nor the handlers: the page says so if one of them is missing. */
export async function startConsole(room: Room, options: ConsoleOptions): Promise<RunningConsole> {
  const { port, host, token, ...session } = options;
  if (token === undefined && !isLoopback(host)) {
    throw new ConfigError(
      `On --host ${host}, anyone who can reach this machine could read and discard dead letters. ` +
        "Set POSTROOM_CONSOLE_TOKEN or --token to a secret, or leave --host out.",
    );
  }
  const searches = new Searches(room, session.reveal);
  const jobs = new Jobs(room, searches);
  const app = new Hono().use(strictHeaders);
  if (token !== undefined) app.use(requireToken(token));
  app
    .use(ownPageOnly(isLoopback(host)))
    .route("/api", createApi({ room, searches, jobs, session: { ...session, url: hidePasswords(room.url) } }))
    .get("*", serveAssets())
    .notFound((c) => c.json({ error: "The console has no such address. Start at /." }, 404))
    .onError((error, c) => {
      const status = error instanceof HTTPException ? error.status : error instanceof ConfigError ? 400 : 503;
      return c.json({ error: hidePasswords(status === 503 ? errorMessage(error) : error.message) }, status);
    });

  // The user's validators run in this process, and must find Node's own Request and Response.
  const respond = getRequestListener(app.fetch, { overrideGlobalObjects: false });
  const server = createServer((request, response) => void respond(request, response));
  const bound = await listen(server, port, host);
  const name = host === "0.0.0.0" || host === "::" ? "localhost" : isIPv6(host) ? `[${host}]` : host;
  return {
    url: `http://${name}:${bound}/`,
    async close() {
      server.close();
      server.closeAllConnections();
      await jobs.close();
    },
  };
}
