import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { pino } from "pino";
import { createPostroom, handler, message } from "postroom";
import { expect } from "vitest";
import { z } from "zod";
import { jsonLines, project, startCli } from "../support/cli.js";
import { collect, until } from "../support/wait.js";
import type { CleanUp, Place, Subject } from "./subject.js";

const HANDLERS = fileURLToPath(new URL("handlers", import.meta.url));
const QUICK_RETRY = { attempts: 3, delay: 20, factor: 1 };

/** The type of handlers/job.mjs, for sending and for workers in the test's own process. */
export const Job = message("JOB", z.looseObject({ n: z.number(), key: z.string().optional() }), {
  key: (job) => job.key,
});

export const onJob = (handle, options = {}) => handler(Job, { name: "run", handle, ...options });

export const range = (count: number) => Array.from({ length: count }, (_, n) => n);

export const jobs = (count: number, more = (n) => ({ n })) => range(count).map((n) => ({ n, ...more(n) }));

export const ascending = (numbers) => [...numbers].sort((a, b) => a - b);

export const letters = (room, selection = {}) => collect(room.deadLetters().list(selection));

export const settled = (room) => until("all is settled", async () => (await room.status()).waiting === 0);

export const readiness = async (worker) => (await fetch(`http://127.0.0.1:${worker.port}/readyz`)).status;

/** No message started before the one ahead of it in its key had ended. Repeats are allowed. */
export function expectKeyOrder(journal, sent) {
  const ahead = new Map();
  const lastOfKey = new Map();
  for (const { n, key } of sent) {
    ahead.set(n, lastOfKey.get(key));
    lastOfKey.set(key, n);
  }
  const ended = new Set();
  const early = [];
  for (const note of journal) {
    if (note.event === "end") ended.add(note.n);
    else if (ahead.get(note.n) !== undefined && !ended.has(ahead.get(note.n))) early.push(note);
  }
  expect(early).toEqual([]);
  expect(sent.filter(({ n }) => !ended.has(n))).toEqual([]);
}

/** One test's queue, and the ways in which a user reaches it. All that they start ends with the test. */
export function scene<P extends Place>(subject: Subject, place: P, cleanUp: CleanUp) {
  const { url, queue } = place;
  const config = `export default ${JSON.stringify({ lease: subject.lease, retry: QUICK_RETRY })};`;
  const dir = project({ "postroom.config.ts": config, journal: "" }, cleanUp);

  function open(handlers = [], options = {}) {
    const logger = pino({ level: process.env.CONFORMANCE_LOG ?? "silent" });
    const room = createPostroom({ url, queue, handlers, logger, retry: QUICK_RETRY, ...options });
    cleanUp(() => room.close());
    return room;
  }

  function start(args: string[], options = {}) {
    const defaults = Object.entries({ "--url": url, "--queue": queue, "--handlers": HANDLERS });
    const isEveryQueue = args[0] === "status" && args.includes("--all");
    const flags = defaults
      .filter(([flag]) => !args.includes(flag) && !(isEveryQueue && flag === "--queue"))
      .flat();
    return startCli([...args, ...flags], { cwd: dir, cleanUp, ...options });
  }

  /** Runs a command that must succeed, and gives its output. */
  async function run(args: string[], options = {}): Promise<string> {
    const { status, stdout, stderr } = await start(args, options).ended;
    expect(status, stderr).toBe(0);
    return stdout;
  }

  /** The notes of worker processes, or those that have all of `fields`. */
  function journal(fields = {}) {
    const text = readFileSync(join(dir, "journal"), "utf8");
    return jsonLines(text.slice(0, text.lastIndexOf("\n") + 1)).filter((note) =>
      Object.entries(fields).every(([name, value]) => note[name] === value),
    );
  }

  return {
    ...place,
    lease: subject.lease,
    cleanUp,
    open,
    start,
    run,
    journal,
    noted: (fields) => until(`a worker notes ${JSON.stringify(fields)}`, () => journal(fields)[0]),
    /** Lets the jobs with `holds` go on. */
    release: () => writeFileSync(join(dir, "released"), ""),
  };
}

/**
 * Sends slow jobs with negative numbers until `condition` holds, such as that every worker has had one.
 * On Kafka that is also when the group has come to rest.
 */
export async function warmUp(room, condition) {
  let n = 0;
  await until("every worker is at work", async () => {
    if (condition()) return true;
    await room.sendMany(
      Job,
      range(24).map(() => ({ n: --n, key: `warm${n}`, ms: 50 })),
    );
    await settled(room);
  });
}
