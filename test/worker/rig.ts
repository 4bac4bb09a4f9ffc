import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { pino } from "pino";
import { createPostroom, handler, message } from "postroom";
import { onTestFinished } from "vitest";
import { z } from "zod";
import { project, startCli } from "../support/cli.js";
import { until } from "../support/wait.js";

export const Job = message("JOB", z.looseObject({ n: z.number(), key: z.string().optional() }), {
  key: (job) => job.key,
});

export const onJob = (handle, options = {}) => handler(Job, { name: "run", handle, ...options });

export const jobs = (count: number, first = 0) => Array.from({ length: count }, (_, n) => ({ n: first + n }));

export const settled = (room, queue?) =>
  until("all is settled", async () => (await room.status({ queue })).waiting === 0);

/** Rooms on one fresh SQLite file, and the lines that they log. */
export function rig(files = {}, cleanUp = onTestFinished) {
  const dir = project(files, cleanUp);
  const path = join(dir, "queue.db");
  const url = `sqlite:${path}`;
  const lines = [];
  const logger = pino({}, { write: (line) => lines.push(JSON.parse(line)) });
  const retry = { attempts: 3, delay: 5, factor: 1 };

  function open(handlers = [], options = {}) {
    const room = createPostroom({ url, handlers, logger, retry, ...options });
    cleanUp(() => room.close());
    return room;
  }

  return {
    dir,
    path,
    open,
    lines,
    logged: (pattern: RegExp) => lines.filter(({ msg }) => pattern.test(msg)),
    /** A worker process, with the handlers among `files`. */
    start: (...flags: string[]) => startCli(["worker", "--url", url, ...flags], { cwd: dir, cleanUp }),
    /** What those handlers have passed to `note`. */
    notes: () =>
      existsSync(join(dir, "notes")) ? readFileSync(join(dir, "notes"), "utf8").split("\n").slice(0, -1) : [],
  };
}

/** A handlers folder whose `source` has postroom's calls, `Job`, `note` and `sleep` at hand. */
export const handlersFile = (source: string) => ({
  "handlers/steps.mjs": `
    import { appendFileSync } from "node:fs";
    import { setTimeout as sleep } from "node:timers/promises";
    import { handler, listener, message, service } from "postroom";
    import { z } from "zod";
    const Job = message("JOB", z.looseObject({ n: z.number() }));
    const note = (text) => appendFileSync("notes", text + "\\n");
    ${source}`,
});

export const PROBES = { port: 0, host: "127.0.0.1" };

export async function probe({ port }, path: string) {
  const response = await fetch(`http://127.0.0.1:${port}${path}`);
  return { status: response.status, text: await response.text() };
}

/** Each series, as it is written, and its value. */
export async function scrape(worker): Promise<Record<string, number>> {
  const { text } = await probe(worker, "/metrics");
  return Object.fromEntries(
    [...text.matchAll(/^(postroom_.*) (\S+)$/gm)].map(([, name, value]) => [name, Number(value)]),
  );
}
