import { Readable } from "node:stream";
import { type Context, Hono } from "hono";
import { bodyLimit } from "hono/body-limit";
import { HTTPException } from "hono/http-exception";
import { ConfigError } from "../base/config-error.js";
import { checkEdit } from "../dead-letters/check-edit.js";
import type { DeadLetters } from "../dead-letters/dead-letters.js";
import { viewLetter } from "../dead-letters/payload-view.js";
import { describeRoutes } from "../registry/describe-routes.js";
import type { Letter } from "../records/letter.js";
import type { Room } from "../room/room.js";
import type { Jobs } from "./jobs.js";
import { locateIssues, openedOf, rowOf } from "./letter-views.js";
import type { Depths, Page, Routes, Row, Session } from "./protocol.js";
import { editIn, jobIn, selectionIn, wholeNumberIn } from "./requests.js";
import type { Searches } from "./searches.js";

interface Parts {
  readonly room: Room;
  readonly session: Session;
  readonly searches: Searches;
  readonly jobs: Jobs;
}

const MAX_ROWS = 200;
const MAX_REQUEST_BYTES = 16 * 2 ** 20;

/** Each route calls one of the library's operations. Only a POST changes anything. */
export function createApi({ room, session, searches, jobs }: Parts): Hono {
  const view = { reveal: session.reveal };
  const queueIn = (c: Context): string => {
    const queue = c.req.query("queue") ?? "";
    if (session.queues.includes(queue)) return queue;
    throw new ConfigError(`This console does not show the queue "${queue}". Start it with that --queue.`);
  };
  const lettersIn = (c: Context): DeadLetters => room.deadLetters({ queue: queueIn(c) });

  const api = new Hono();
  api
    .use(bodyLimit({ maxSize: MAX_REQUEST_BYTES, onError: tooLarge }))
    .get("/session", (c) => c.json(session))
    .get("/depths", async (c) => {
      const at = Date.now();
      const queues = await Promise.all(session.queues.map((queue) => room.status({ queue })));
      return c.json({ at, queues } satisfies Depths);
    })
    .get("/routes", async (c) => {
      const registry = await room.registry("inspect");
      return c.json({ routes: describeRoutes(registry), warnings: registry.warnings } satisfies Routes);
    })
    .get("/search", async (c) => {
      // The Refresh button sends this.
      if (c.req.header("cache-control") === "no-cache") searches.outdate();
      return c.json(await searches.run(queueIn(c), selectionIn(c.req), c.req.raw.signal));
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
      const found = await viewLetter(lettersIn(c), c.req.query("id") ?? "", session.reveal);
      return c.json(openedOf(found ?? noSuchLetter()));
    })
    .post("/check", async (c) => {
      const edit = await editIn(c.req);
      const verdict = await checkEdit(lettersIn(c), c.req.query("id") ?? "", edit);
      return c.json(locateIssues(verdict ?? noSuchLetter(), edit.body));
    })
    .get("/jobs", (c) => c.json(jobs.running()))
    .get("/jobs/:id", (c) => c.json(jobs.get(c.req.param("id"))))
    .post("/jobs", async (c) => c.json(jobs.start(await jobIn(c.req)), 202))
    .post("/jobs/:id/stop", async (c) => c.json(await jobs.stop(c.req.param("id"))));
  return api;
}

async function* jsonLines(letters: AsyncIterable<Letter>): AsyncGenerator<Buffer> {
  for await (const letter of letters) yield Buffer.from(`${JSON.stringify(letter)}\n`);
}

function noSuchLetter(): never {
  throw new HTTPException(404, {
    message: "There is no such letter. It may have been replayed or discarded.",
  });
}

function tooLarge(): never {
  throw new HTTPException(413, { message: "The edit is too large. Use `postroom dlq replay --body FILE`." });
}
