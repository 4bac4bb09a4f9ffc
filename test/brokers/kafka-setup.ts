import { Kafka, logLevel } from "kafkajs";
import { startKafka } from "./kafka.js";

async function startContainer() {
  const { getContainerRuntimeClient } = await import("testcontainers");
  if (!(await getContainerRuntimeClient().catch(() => undefined))) return undefined;
  const { KafkaContainer } = await import("@testcontainers/kafka");
  const container = await new KafkaContainer("confluentinc/cp-kafka:8.2.0")
    .withEnvironment({ KAFKA_NUM_PARTITIONS: "4", KAFKA_GROUP_MIN_SESSION_TIMEOUT_MS: "500" })
    .start();
  const url = `kafka://${container.getHost()}:${container.getMappedPort(9093)}`;
  return { url, remove: () => container.stop() };
}

/** A new broker makes its offsets topic on first use, which no test should have to wait for. */
async function warmUp(url: string) {
  const brokers = url.replace("kafka://", "").split(",");
  const retry = { retries: 30, initialRetryTime: 100, maxRetryTime: 500 };
  const admin = new Kafka({ brokers, retry, connectionTimeout: 10_000, logLevel: logLevel.NOTHING }).admin();
  await admin.connect();
  await admin.fetchOffsets({ groupId: "warm-up" }).catch(() => {});
  await admin.disconnect();
}

/** One broker for the whole run: the one given (a single plain broker that allows sessions of 3 s), else a container, else one from the jars. */
export default async function setUp(project) {
  const given = process.env.POSTROOM_TEST_KAFKA_URL;
  const broker = given ? undefined : ((await startContainer()) ?? (await startKafka()));
  const url = given || broker.url;
  await warmUp(url);
  project.provide("kafkaUrl", url);
  return () => broker?.remove();
}
