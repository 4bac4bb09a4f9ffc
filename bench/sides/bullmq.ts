import { createPostgresBackend, Queue, setDefaultBackendFactory, Worker } from "bullmq";
import { Redis } from "ioredis";
import { analyze } from "./postgres.js";
import { DeliveryChecker } from "./delivery-checker.js";
import {
  expectCount,
  type Fill,
  handlerOf,
  inChunks,
  payloads,
  type Result,
  schema,
  typeName,
  type Work,
} from "./workload.js";

const isPostgres = (url: string): boolean => url.startsWith("postgres:");

function connect(url: string): Redis {
  if (!isPostgres(url)) return new Redis(url, { maxRetriesPerRequest: null });
  // With this backend the same classes take a pool's options, which their default types do not show.
  setDefaultBackendFactory(createPostgresBackend as never);
  return { connectionString: url, migrate: true } as never;
}

/** Completed jobs are deleted, as postroom deletes them. */
export async function fill(order: Fill): Promise<void> {
  const queue = new Queue(order.queue, { connection: connect(order.url) });
  for (const chunk of inChunks(payloads(order), 1000)) {
    await queue.addBulk(chunk.map((data) => ({ name: typeName(0), data, opts: { removeOnComplete: true } })));
  }
  if (isPostgres(order.url)) await analyze(order.url);
}

export async function work(order: Work): Promise<Result> {
  const roll = new DeliveryChecker(order);
  const handle = handlerOf(roll.tick, order.delay);
  const worker = new Worker(order.queue, (job) => handle(schema.parse(job.data)), {
    connection: connect(order.url),
    concurrency: order.concurrency ?? 1,
  });
  await Promise.all([roll.complete, roll.confirmedBy((confirm) => worker.on("completed", confirm))]);
  const result = roll.finish();
  const queue = new Queue(order.queue, { connection: connect(order.url) });
  expectCount("Jobs left", await queue.getJobCountByTypes("waiting", "active", "delayed", "failed"), 0);
  return result;
}
