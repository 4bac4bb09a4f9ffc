import { Readable } from "node:stream";
import { type Context, Hono } from "hono";
import { bodyLimit } from "hono/body-limit";
import { HTTPException } from "hono/http-exception";
import { ConfigError } from "../base/config-error.js";
import { errorMessage } from "../base/describe-error.js";
import { hidePasswords } from "../base/secrets.js";
import { checkEdit } from "../dead-letters/check-edit.js";
import type { DeadLetters } from "../dead-letters/dead-letters.js";
import { viewLetter } from "../dead-letters/payload-view.js";
import { readStatuses } from "../operations/statuses.js";
import { describeRoutes } from "../registry/describe-routes.js";
import { stringifyLarge } from "../records/large-json.js";
import type { Letter } from "../records/letter.js";
import type { Room } from "../room/room.js";
import type { Jobs } from "./jobs.js";
import { locateIssues, openedOf, rowOf } from "./letter-views.js";
import type { Depths, Page, Routes, Row, Session } from "./protocol.js";
import { editIn, jobIn, MAX_ROWS, peekIn, selectionIn, wholeNumberIn } from "./requests.js";
import type { Searches } from "./searches.js";
import { countThrottled, listWaiting } from "./waiting-views.js";

/** What a console shows and allows. */
export interface ViewOptions extends Omit<Session, "url" | "queues"> {
  /** "all" means every queue that the store knows, including those that appear later. */
  readonly queues: readonly string[] | "all";
}

interface Parts {
  readonly room: Room;
  readonly options: ViewOptions;
  readonly searches: Searches;
  readonly jobs: Jobs;
}

const MAX_REQUEST_BYTES = 16 * 2 ** 20;

/** Each route calls one of the library's operations. Only a POST changes anything. */
export function createApi({ room, options, searches, jobs }: Parts): Hono {
  const view = { reveal: options.reveal };
  let shown = options.queues === "all" ? [] : options.queues;
  const queues = async (): Promise<readonly string[]> => {
    if (options.queues !== "all") return shown;
    const known = await room.queues();
    return (shown = known.length > 0 ? known : [room.queue]);
  };
  const queueIn = async (c: Context): Promise<string> => {
    const queue = c.req.query("queue") ?? "";
    if (shown.includes(queue) || (await queues()).includes(queue)) return queue;
    if (options.queues === "all") throw new ConfigError(`There is no queue "${queue}".`);
    throw new ConfigError(
      `This console does not show the queue "${queue}". Add it to --queue, or to queues.`,
    );
  };
  const lettersIn = async (c: Context): Promise<DeadLetters> => room.deadLetters({ queue: await queueIn(c) });

  const api = new Hono();
  api
    .use(bodyLimit({ maxSize: MAX_REQUEST_BYTES, onError: tooLarge }))
    .get("/session", async (c) =>
      c.json({ ...options, url: hidePasswords(room.url), queues: await queues() } satisfies Session),
    )
    .get("/depths", async (c) => {
      const at = Date.now();
      const { statuses, unreadable } = await readStatuses(room, await queues());
      // The page shows this as a lost connection.
      if (statuses.length === 0) throw unreadable[0]?.error;
      return c.json({
        at,
        queues: statuses,
        unreadable: unreadable.map(({ queue, error }) => ({
          queue,
          error: hidePasswords(errorMessage(error)),
        })),
      } satisfies Depths);
    })
    .get("/waiting", async (c) =>
      c.json(
        await listWaiting(room, await queueIn(c), { ...peekIn(c.req), ...view, signal: c.req.raw.signal }),
      ),
    )
    .get("/throttles", async (c) => c.json(await countThrottled(room, await queueIn(c), c.req.raw.signal)))
    .get("/routes", async (c) => {
      const registry = await room.registry("inspect");
      return c.json({ routes: describeRoutes(registry), warnings: registry.warnings } satisfies Routes);
    })
    .get("/search", async (c) => {
      // The Refresh button sends this.
      if (c.req.header("cache-control") === "no-cache") searches.outdate();
      return c.json(await searches.run(await queueIn(c), selectionIn(c.req), c.req.raw.signal));
    })
    .get("/search/:id/page", async (c) => {
      const { queue, ids } = searches.get(c.req.param("id"));
      const from = wholeNumberIn(c.req, "from");
      const id = ids.slice(from, from + wholeNumberIn(c.req, "size", MAX_ROWS));
      const rows: Row[] = [];
      for await (const letter of room.deadLetters({ queue }).list({ id }, view)) rows.push(rowOf(letter));
      return c.json({ rows, gone: id.length - rows.length } satisfies Page);
    })
    .get("/search/:id/export", (c) => {
      const { queue, ids } = searches.get(c.req.param("id"));
      const lines = Readable.from(jsonLines(room.deadLetters({ queue }).list({ id: ids }, view)));
      return c.body(Readable.toWeb(lines) as ReadableStream, 200, {
        "Content-Type": "application/jsonl; charset=utf-8",
        "Content-Disposition": `attachment; filename="${queue.replace(/[^\w.-]/g, "_")}-letters.jsonl"`,
      });
    })
    .get("/letter", async (c) => {
      const found = await viewLetter(await lettersIn(c), c.req.query("id") ?? "", options.reveal);
      return c.json(openedOf(found ?? noSuchLetter()));
    })
    .post("/check", async (c) => {
      const edit = await editIn(c.req);
      const verdict = await checkEdit(await lettersIn(c), c.req.query("id") ?? "", edit);
      return c.json(locateIssues(verdict ?? noSuchLetter(), edit.body));
    })
    .get("/jobs", (c) => c.json(jobs.running()))
    .get("/jobs/:id", (c) => c.json(jobs.get(c.req.param("id"))))
    .post("/jobs", async (c) => {
      const request = await jobIn(c.req);
      // A job is the only way to change anything.
      if (options.readOnly && request.kind !== "dry-run") {
        throw new HTTPException(403, { message: `This console is read-only, so it cannot ${request.kind}.` });
      }
      return c.json(jobs.start(request), 202);
    })
    .post("/jobs/:id/stop", async (c) => c.json(await jobs.stop(c.req.param("id"))));
  return api;
}

async function* jsonLines(letters: AsyncIterable<Letter>): AsyncGenerator<Buffer> {
  for await (const letter of letters) {
    const json = stringifyLarge(letter);
    yield typeof json === "string" ? Buffer.from(`${json}\n`) : Buffer.concat([json, Buffer.from("\n")]);
  }
}

function noSuchLetter(): never {
  throw new HTTPException(404, {
    message: "There is no such dead letter. It may have been replayed or discarded.",
  });
}

function tooLarge(): never {
  throw new HTTPException(413, { message: "The edit is too large. Use `postroom dlq replay --body FILE`." });
}
