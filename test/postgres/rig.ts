import { pino } from "pino";
import { createPostroom } from "postroom";
import { expect, onTestFinished } from "vitest";
import { freshSchema, sql } from "../brokers/postgres.js";
import { expectKeyOrder, Job, jobs, onJob } from "../conformance/scene.js";
import { until } from "../support/wait.js";

export const SHARED_URL = process.env.POSTROOM_TEST_POSTGRES_URL;

/** A schema that nobody has used, on the shared server unless `base` names another. */
export function place(cleanUp = onTestFinished, base = SHARED_URL) {
  const { url, schema, drop } = freshSchema(base);
  if (base === SHARED_URL) cleanUp(drop);
  return { url, schema, queue: "jobs", sql: (text, values = []) => sql(base, text, values) };
}

/** `url` with other parts, such as `{ port }` or `{ username, password }`. */
export const changed = (url: string, parts) => Object.assign(new URL(url), parts).href;

/** A room that ends with the test. `lines` has what it logs. */
export function open(url: string, handlers = [], options = {}) {
  const lines = [];
  const logger = pino({ level: "debug" }, { write: (line) => void lines.push(line) });
  const retry = { attempts: 3, delay: 5, factor: 1 };
  const room = createPostroom({ url, queue: "jobs", handlers, logger, retry, ...options });
  onTestFinished(() => room.close());
  const logged = (pattern) => until(`${pattern} is logged`, () => lines.some((line) => pattern.test(line)));
  return Object.assign(room, { lines, logged });
}

/** Keyed jobs, of which every seventh fails once, and the check that each was handled in its key's order. */
export function workload(onStart = (job) => void job) {
  const journal = [];
  const sent = [];
  const ended = new Set();
  const handler = onJob(async (job, { attempt }) => {
    journal.push({ event: "start", n: job.n });
    await onStart(job);
    if (job.n % 7 === 3 && attempt === 1) throw new Error("Try again.");
    journal.push({ event: "end", n: job.n });
    ended.add(job.n);
  });
  return {
    handlers: [handler],
    journal,
    sent,
    async send(room, count) {
      const batch = jobs(count, (n) => ({ n: sent.length + n, key: `k${n % 10}` }));
      await room.sendMany(Job, batch);
      sent.push(...batch);
    },
    async expectDone(room) {
      await until("all are handled", () => sent.every(({ n }) => ended.has(n)));
      await until("all are settled", async () => (await room.status().catch(() => ({}))).waiting === 0);
      expectKeyOrder(journal, sent);
      expect(await room.status()).toMatchObject({ dead: 0 });
    },
  };
}
