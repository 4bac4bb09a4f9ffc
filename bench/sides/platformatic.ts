import { Consumer, stringDeserializers } from "@platformatic/kafka";
import { DeliveryChecker } from "./delivery-checker.js";
import { handlerOf, type Result, schema, type Work } from "./workload.js";

/** It is slower with its default of 10 MiB. */
const FETCH = 256 * 1024;

/** It commits what it has fetched, handled or not. The clock runs until one more commit, of the last offsets. */
export async function work(order: Work): Promise<Result> {
  const roll = new DeliveryChecker(order);
  const handle = handlerOf(roll.tick, order.delay);
  const consumer = new Consumer({
    clientId: "bench",
    groupId: `${order.queue}-platformatic`,
    bootstrapBrokers: [new URL(order.url).host],
    deserializers: stringDeserializers,
  });
  const stream = await consumer.consume({
    topics: [order.queue],
    mode: "earliest",
    autocommit: 100,
    maxBytes: FETCH,
    maxBytesPerPartition: FETCH,
    // So that the last commit does not queue behind a fetch that waits for more.
    maxWaitTime: 10,
  });
  const last = new Map<number, bigint>();
  const read = async (): Promise<void> => {
    for await (const { value, partition, offset } of stream) {
      await handle(schema.parse(JSON.parse(value)));
      last.set(partition, offset);
    }
  };
  await Promise.race([roll.complete, read()]);
  const offsets = Array.from(last, ([partition, offset]) => ({
    topic: order.queue,
    partition,
    offset: offset + 1n,
    leaderEpoch: -1,
  }));
  await consumer.commit({ offsets });
  return roll.finish();
}
