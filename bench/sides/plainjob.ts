import { createRequire } from "node:module";
import { DatabaseSync } from "@photostructure/sqlite";
import { better, type Connection, defineQueue, defineWorker, JobStatus, type Queue } from "plainjob";
import { DeliveryChecker } from "./delivery-checker.js";
import { expectCount, type Fill, handlerOf, payloads, type Result, schema, type Work } from "./workload.js";

/** Its default logger prints four lines for each job. */
const logger = { debug(): void {}, info(): void {}, warn: console.warn, error: console.error };

/** plainjob's `Connection` on postroom's own driver, with the statements of a transaction prepared once. */
function adapt(filename: string): Connection {
  const db = new DatabaseSync(filename);
  const [begin, beginImmediate, commit] = ["BEGIN", "BEGIN IMMEDIATE", "COMMIT"].map((sql) =>
    db.prepare(sql),
  );
  // No rollback: any error ends the process.
  const within =
    (start: typeof begin, work: (...args: unknown[]) => unknown) =>
    (...args: unknown[]): unknown => {
      start?.run();
      const result = work(...args);
      commit?.run();
      return result;
    };
  const transaction = (work: (...args: unknown[]) => unknown): unknown =>
    Object.assign(within(begin, work), { immediate: within(beginImmediate, work) });
  return {
    driver: "better-sqlite3",
    filename,
    pragma: (sql) => db.exec(`PRAGMA ${sql}`),
    exec: (sql) => db.exec(sql),
    prepare: (sql) => db.prepare(sql),
    transaction: transaction as Connection["transaction"],
    close: () => db.close(),
  };
}

/** BETTER_SQLITE3 names a folder that holds that package, to check the adapter against. */
function open(url: string): Queue {
  const path = url.slice("sqlite:".length);
  const native = process.env.BETTER_SQLITE3;
  const connection = native ? better(createRequire(import.meta.url)(native)(path)) : adapt(path);
  return defineQueue({ connection, logger });
}

export async function fill(order: Fill): Promise<void> {
  const queue = open(order.url);
  queue.addMany(order.queue, [...payloads(order)]);
  queue.close();
}

export async function work(order: Work): Promise<Result> {
  const queue = open(order.url);
  const roll = new DeliveryChecker(order);
  const handle = handlerOf(roll.tick, order.delay);
  const worker = defineWorker(order.queue, (job) => handle(schema.parse(JSON.parse(job.data))), {
    queue,
    logger,
  });
  const running = worker.start();
  await Promise.race([roll.complete, running]);
  await worker.stop();
  await running;
  const result = roll.finish();
  expectCount("Jobs done", queue.countJobs({ status: JobStatus.Done }), order.sent);
  queue.close();
  return result;
}
