import { EventEmitter } from "node:events";
import { Logger, makeWorkerUtils, run } from "graphile-worker";
import { analyze, untilNone } from "./postgres.js";
import { DeliveryChecker } from "./delivery-checker.js";
import { type Fill, handlerOf, inChunks, payloads, type Result, schema, type Work } from "./workload.js";

/** By default it writes a line for each job. */
const logger = new Logger(() => () => {});

/** The settings that its documentation of performance uses. */
const BATCHING = { localQueue: { size: 500 }, completeJobBatchDelay: 0, failJobBatchDelay: 0 };

/** A key is a named queue, which runs one job at a time. */
export async function fill(order: Fill): Promise<void> {
  const utils = await makeWorkerUtils({ connectionString: order.url, logger });
  await utils.migrate();
  for (const chunk of inChunks(payloads(order), 1000)) {
    await utils.addJobs(
      chunk.map((payload) => ({
        identifier: "update",
        payload,
        ...(order.keys && { queueName: payload.Account }),
      })),
    );
  }
  await analyze(order.url);
}

export async function work(order: Work & { readonly isBatching?: boolean }): Promise<Result> {
  // Jobs that were added together have the same time, and a named queue takes those in any order.
  const roll = new DeliveryChecker({ ...order, keys: undefined });
  const handle = handlerOf(roll.tick, order.delay);
  await run({
    connectionString: order.url,
    concurrency: order.concurrency ?? 1,
    logger,
    events: new EventEmitter().setMaxListeners(0),
    noHandleSignals: true,
    taskList: { update: (payload) => handle(schema.parse(payload)) },
    preset: { worker: order.isBatching ? BATCHING : {} },
  });
  await roll.complete;
  await untilNone(order.url, "graphile_worker._private_jobs");
  return roll.finish();
}
