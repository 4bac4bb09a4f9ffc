import kafkajs, { type EachBatchHandler, type Kafka, type KafkaMessage } from "kafkajs";
import { DeliveryChecker } from "./delivery-checker.js";
import { Stopwatch } from "./stopwatch.js";
import {
  expectCount,
  type Fill,
  handlerOf,
  payloads,
  type Result,
  schema,
  type Update,
  type Work,
} from "./workload.js";

const connect = (url: string): Kafka =>
  new kafkajs.Kafka({ brokers: [new URL(url).host], logLevel: kafkajs.logLevel.ERROR });

const sum = (offsets: Iterable<string>): number => [...offsets].reduce((all, one) => all + Number(one), 0);

/** It commits after each batch, which is its default. The clock runs until the last of those commits. */
export async function work(order: Work & { readonly inBatches?: boolean }): Promise<Result> {
  const roll = new DeliveryChecker(order);
  const handle = handlerOf(roll.tick, order.delay);
  const consumer = connect(order.url).consumer({ groupId: `${order.queue}-kafkajs` });
  const offsets = new Map<number, string>();
  const committed = new Promise<void>((resolve) => {
    consumer.on(consumer.events.COMMIT_OFFSETS, ({ payload }) => {
      for (const { partition, offset } of payload.topics[0]?.partitions ?? []) offsets.set(partition, offset);
      if (sum(offsets.values()) === order.sent) resolve();
    });
  });
  await consumer.connect();
  await consumer.subscribe({ topic: order.queue, fromBeginning: true });
  const take = ({ value }: KafkaMessage): Promise<void> => handle(schema.parse(JSON.parse(String(value))));
  const eachBatch: EachBatchHandler = async ({ batch }) => {
    for (const message of batch.messages) await take(message);
  };
  await consumer.run({
    partitionsConsumedConcurrently: 4,
    ...(order.inBatches ? { eachBatch } : { eachMessage: ({ message }) => take(message) }),
  });
  await Promise.all([roll.complete, committed]);
  return roll.finish();
}

/** With `acks: -1`, which is its default and postroom's. */
export async function sendSideBySide(order: Fill): Promise<Result> {
  const kafka = connect(order.url);
  const producer = kafka.producer({ createPartitioner: kafkajs.Partitioners.DefaultPartitioner });
  const admin = kafka.admin();
  await Promise.all([producer.connect(), admin.connect()]);
  const stored = async (): Promise<number> =>
    sum((await admin.fetchTopicOffsets(order.queue)).map(({ high }) => high));
  const send = (update: Update): Promise<unknown> =>
    producer.send({
      topic: order.queue,
      messages: [{ key: update.Account, value: JSON.stringify(schema.parse(update)) }],
    });

  const updates = [...payloads(order)];
  await Promise.all(updates.slice(0, 100).map(send));
  const before = await stored();
  const stopwatch = new Stopwatch();
  await Promise.all(updates.map(send));
  const result = stopwatch.stop(order.count);
  expectCount("Messages stored", (await stored()) - before, order.count);
  return result;
}
