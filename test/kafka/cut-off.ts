import assert from "node:assert/strict";
import { Kafka, logLevel } from "kafkajs";
import { startKafka } from "../brokers/kafka.js";
import { startProxy } from "../conformance/proxy.js";
import { until } from "../support/wait.js";
import { numbered, range, read } from "./reader.js";

// Two brokers are too heavy for `npm test`. Run it with `npx jiti test/kafka/cut-off.ts`.
// Broker 2 leads the topic, and then loses its controller but not its clients.

const cleanUps = [];
const end = (cleanUp) => cleanUps.unshift(cleanUp);

async function adminOf({ port }) {
  const options = { brokers: [`127.0.0.1:${port}`], connectionTimeout: 10_000, retry: { retries: 8 } };
  const admin = new Kafka({ ...options, logLevel: logLevel.NOTHING }).admin();
  await admin.connect();
  end(() => admin.disconnect());
  return admin;
}

try {
  const first = await startKafka();
  end(first.remove);
  const admin = await adminOf(first);
  const place = { url: `${first.url}?group=g`, queue: "orders" };
  // This puts the coordinator and the group's own topics on the broker that stays healthy.
  await (await read(place, end)).stop();
  await admin.deleteTopics({ topics: [place.queue] });

  const controller = await startProxy(Number(first.voters.split(":")[1]));
  end(controller.close);
  const voters = `1@127.0.0.1:${controller.port}`;
  const second = await startKafka({ joins: { first: { ...first, voters }, id: 2 } });
  end(second.remove);
  const topics = [{ topic: place.queue, replicaAssignment: [{ partition: 0, replicas: [2, 1] }] }];
  await until("the topic is created", () => admin.createTopics({ topics }).catch(() => false));
  const isLedBy = (id) => async () => {
    const found = await admin.fetchTopicMetadata({ topics: [place.queue] }).catch(() => undefined);
    return found?.topics[0].partitions[0].leader === id;
  };
  await until("broker 2 leads", isLedBy(2));

  const staleFirst = { ...place, url: `${second.url},127.0.0.1:${first.port}?group=g` };
  const running = await read(staleFirst, end);
  await running.transport.send(place.queue, numbered(100));
  await running.hasSettled(100);
  controller.cut();
  await until("broker 1 is elected", isLedBy(1));
  await running.transport.send(place.queue, numbered(100, undefined, 100));
  await running.hasSettled(200);
  await running.stop();
  assert.deepEqual(running.seen, range(200));

  const later = await read(staleFirst, end);
  await later.transport.send(place.queue, numbered(1, undefined, 200));
  await later.hasSettled(1);
  assert.deepEqual(later.seen, [200]);
  console.log("A running worker and a new one followed the new leader, and repeated nothing.");
} finally {
  for (const cleanUp of cleanUps) await cleanUp();
}
