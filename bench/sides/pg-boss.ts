import PgBoss from "pg-boss";
import { analyze, untilNone } from "./postgres.js";
import { DeliveryChecker } from "./delivery-checker.js";
import { type Fill, handlerOf, inChunks, payloads, type Result, schema, type Work } from "./workload.js";

export async function fill(order: Fill): Promise<void> {
  const boss = await new PgBoss(order.url).start();
  await boss.createQueue(order.queue);
  for (const chunk of inChunks(payloads(order), 1000)) {
    await boss.insert(chunk.map((data) => ({ name: order.queue, data })));
  }
  await analyze(order.url);
}

/** One batch at a time, of `concurrency` jobs. Without `notifyWorker` it would sleep for seconds after each. */
export async function work(order: Work): Promise<Result> {
  const roll = new DeliveryChecker(order);
  const handle = handlerOf(roll.tick, order.delay);
  const boss = await new PgBoss(order.url).start();
  const options = { batchSize: order.concurrency ?? 1, priority: false };
  const id: string = await boss.work(order.queue, options, async (jobs) => {
    await Promise.all(jobs.map((job) => handle(schema.parse(job.data))));
    boss.notifyWorker(id);
  });
  await roll.complete;
  await untilNone(order.url, "pgboss.job WHERE state < 'completed'");
  return roll.finish();
}
