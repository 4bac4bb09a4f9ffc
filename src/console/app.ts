import { type Handler, Hono, type MiddlewareHandler } from "hono";
import { HTTPException } from "hono/http-exception";
import { ConfigError } from "../base/config-error.js";
import { errorMessage } from "../base/describe-error.js";
import { hidePasswords } from "../base/secrets.js";
import type { Room } from "../room/room.js";
import { createApi, type ViewOptions } from "./api.js";
import { getMimeType } from "hono/utils/mime";
import { builtPage } from "./built-page.cjs";
import { strictHeaders } from "./guards.js";
import { Jobs } from "./jobs.js";
import { Searches } from "./searches.js";

export interface ConsoleApp {
  /**
   * `assetPrefix` is the relative path from the page's URL to its files, for a URL that does not end in a
   * slash.
   */
  readonly fetch: (request: Request, assetPrefix?: string) => Promise<Response>;
  /** Stops running actions after their batch in flight. */
  readonly close: () => Promise<void>;
}

/**
 * The command-line prefix that the page shows in its commands: each of `flags` that has a value, without
 * passwords.
 */
export function commandLine(
  program: string,
  flags: Readonly<Record<string, string | undefined>>,
): ViewOptions["cli"] {
  return {
    program,
    flags: Object.entries(flags).flatMap(([name, value]) =>
      value ? [[name, hidePasswords(value)] as const] : [],
    ),
  };
}

/** The page and its API behind `guards`, at the root path. The command and `createConsole` both serve this. */
export function createApp(
  room: Room,
  options: ViewOptions,
  guards: readonly MiddlewareHandler[],
): ConsoleApp {
  const searches = new Searches(room, options.reveal);
  const jobs = new Jobs(room, searches);
  const app = new Hono()
    .use(strictHeaders, ...guards)
    .route("/api", createApi({ room, searches, jobs, options }))
    .get("*", serveAssets())
    .notFound((c) => c.json({ error: "The console has no such address. Start at /." }, 404))
    .onError((error, c) => {
      const status = error instanceof HTTPException ? error.status : error instanceof ConfigError ? 400 : 503;
      return c.json({ error: hidePasswords(status === 503 ? errorMessage(error) : error.message) }, status);
    });
  return {
    fetch: async (request, assetPrefix = "") => app.fetch(request, { assetPrefix }),
    close: () => jobs.close(),
  };
}

/** Every file is in memory, so no request's path ever reaches the file system. */
function serveAssets(): Handler<{ Bindings: { assetPrefix: string } }> {
  let page: Record<string, string>;
  try {
    page = builtPage();
  } catch (cause) {
    throw new Error("The console's page has not been built. Run `npm run build`.", { cause });
  }
  const files = new Map(Object.entries(page).map(([name, bytes]) => [name, Buffer.from(bytes, "base64")]));
  return (c) => {
    const name = c.req.path.slice(1) || "index.html";
    const file = files.get(name);
    if (file === undefined) return c.notFound();
    const headers = { "Content-Type": getMimeType(name) ?? "text/plain" };
    if (name !== "index.html") return c.body(file, 200, headers);
    // The prefix is part of a parsed URL, where quotes and angle brackets are encoded.
    const prefix = c.env.assetPrefix.replaceAll("&", "&amp;");
    return c.body(
      file.toString().replace(/ (href|src)="/g, (start) => start + prefix),
      200,
      headers,
    );
  };
}
