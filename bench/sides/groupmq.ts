import { Queue, Worker } from "groupmq";
import { Redis } from "ioredis";
import { DeliveryChecker } from "./delivery-checker.js";
import {
  expectCount,
  type Fill,
  handlerOf,
  inChunks,
  payloads,
  type Result,
  schema,
  type Work,
} from "./workload.js";

export async function fill(order: Fill): Promise<void> {
  const queue = new Queue({ redis: new Redis(order.url), namespace: order.queue, autoBatch: { size: 100 } });
  const start = Date.now() - order.count;
  for (const chunk of inChunks(payloads(order), 1000)) {
    await Promise.all(
      chunk.map((data) => queue.add({ groupId: data.Account, data, orderMs: start + data.n - order.first })),
    );
  }
}

export async function work(order: Work): Promise<Result> {
  const queue = new Queue({ redis: new Redis(order.url), namespace: order.queue });
  const roll = new DeliveryChecker(order);
  const handle = handlerOf(roll.tick, order.delay);
  const worker = new Worker({
    queue,
    concurrency: order.concurrency ?? 1,
    handler: (job) => handle(schema.parse(job.data)),
  });
  const confirmed = roll.confirmedBy((confirm) => worker.on("completed", confirm));
  void worker.run();
  await Promise.all([roll.complete, confirmed]);
  const result = roll.finish();
  expectCount("Jobs left", (await queue.getWaitingCount()) + (await queue.getActiveCount()), 0);
  return result;
}
