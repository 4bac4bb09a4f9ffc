import type { IncomingMessage, ServerResponse } from "node:http";
import { getRequestListener } from "@hono/node-server";
import { ConfigError, throwIfInvalid } from "../base/config-error.js";
import { aFlag, aFunction, fields, names, optional, required } from "../base/option-checks.js";
import type { Postroom } from "../room/postroom.js";
import type { Room } from "../room/room.js";
import { commandLine, createApp } from "./app.js";
import { errorResponse, ownPageOnly } from "./guards.js";
import { fromNode, isWithin, relocate } from "./mount.js";

interface ConsoleOptions {
  /**
   * Called before every request, including those for the page's own files. Anything but `true` gives 403, and
   * so does a throw. Anyone whom it allows can see and, unless `readOnly`, discard every dead letter of
   * `queues`.
   */
  readonly authorize: (request: Request) => boolean | Promise<boolean>;
  /** The queues to show. No other can be reached. Default: the room's queue. */
  readonly queues?: readonly string[] | undefined;
  /** The path that the console is mounted at, such as "/admin/queues". Default: the root, or Express's mount path. */
  readonly basePath?: string | undefined;
  /** Refuses replays, edits and discards. Dry runs and exports still work. Default: false. */
  readonly readOnly?: boolean | undefined;
  /** Shows redacted values, to everyone whom `authorize` admits. Default: false. */
  readonly reveal?: boolean | undefined;
}

/** Each function may be passed on by itself, with no `bind`. */
interface MountedConsole {
  /** For Hono, and for any other server that uses the web's `Request` and `Response`. */
  readonly fetch: (request: Request) => Promise<Response>;
  /** For Express, Fastify, Nest and `http.createServer`. It answers every request, and never throws. */
  readonly listener: (request: IncomingMessage, response: ServerResponse) => void;
  /** Stops running replays and discards after their current batch. Call it before `room.close()`. */
  readonly close: () => Promise<void>;
}

const checkOptions = fields({
  authorize: required(aFunction),
  queues: (value, path) =>
    Array.isArray(value) && value.length === 0 ? [`${path} is empty. Name a queue.`] : names(value, path),
  basePath: optional(
    'a path such as "/admin/queues", with no wildcard or parameter',
    (value) => typeof value === "string" && /^(\/(?!:)[^/\\?#*]+)*\/?$/.test(value),
  ),
  readOnly: aFlag,
  reveal: aFlag,
});

/** The web console, for an application to mount behind its own login. Wrong options throw at once. */
export function createConsole(room: Postroom, options: ConsoleOptions): MountedConsole {
  assertRoom(room);
  throwIfInvalid("the console's options", checkOptions({ ...options }, ""));
  const { authorize, readOnly = false, reveal = false } = options;
  // Encoded as a browser sends it, and with no slash at its end.
  const basePath = new URL(options.basePath ?? "", "http://localhost").pathname.replace(/\/$/, "");
  const queues = [...new Set(options.queues ?? [room.queue])];
  const cli = commandLine("npx postroom", { url: room.url, outbox: room.outboxUrl });
  const app = createApp(room, { queues, readOnly, reveal, cli }, [ownPageOnly(false)]);
  let isClosed = false;

  const isAuthorized = async (request: Request): Promise<boolean> => {
    try {
      return ((await authorize(request)) as unknown) === true;
    } catch (error) {
      room.log.error({ err: error }, "The console's authorize function threw, so the request was refused");
      return false;
    }
  };

  /** `mountPath` is what a framework such as Express has matched already. */
  const respond = async (request: Request, mountPath = ""): Promise<Response> => {
    const { pathname } = new URL(request.url);
    const bases = basePath === "" ? [mountPath] : [basePath, mountPath + basePath];
    const base = bases.find((each) => isWithin(pathname, each));
    // Create this request first, so that `authorize` can read the body too.
    const inner = base === undefined ? undefined : relocate(request, base);
    if (!(await isAuthorized(request))) {
      return errorResponse(
        403,
        "You may not use this console. Sign in to the application, and reload the page.",
      );
    }
    if (isClosed) return errorResponse(503, "This console has been closed.");
    if (inner === undefined) {
      const remedy = "Pass requests on with their whole path, or leave basePath out.";
      return errorResponse(404, `This address is outside the console's basePath, ${basePath}. ${remedy}`);
    }
    return app.fetch(inner.request, inner.assetPrefix);
  };

  const listen = getRequestListener(
    (request, { incoming }) => respond(...fromNode(request, incoming)),
    // The application must keep Node's own Request and Response.
    { overrideGlobalObjects: false },
  );
  return {
    fetch: (request) => respond(request),
    listener: (request, response) => void listen(request, response),
    close() {
      isClosed = true;
      return app.close();
    },
  };
}

/** Not `instanceof`: the room may come from the package's other copy, CommonJS or ES. */
function assertRoom(room: unknown): asserts room is Room {
  if (typeof room === "object" && room !== null && "registry" in room && "deadLetters" in room) return;
  throw new ConfigError("The first argument of createConsole must be the room that createPostroom returned.");
}
