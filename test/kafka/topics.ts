import { randomBytes } from "node:crypto";
import { Kafka, logLevel, Partitioners } from "kafkajs";
import { inject } from "vitest";
import { Cluster } from "../../src/transports/kafka/client/cluster.js";
import { parseKafkaUrl } from "../../src/transports/kafka/url.js";
import { until } from "../support/wait.js";

// The test's own view of the broker, through plain kafkajs.

export const brokerUrl = () => inject("kafkaUrl");
export const brokerAddress = () => brokerUrl().replace("kafka://", "");

export const plainKafka = (address = brokerAddress()) =>
  new Kafka({
    brokers: [address],
    connectionTimeout: 10_000,
    retry: { retries: 30, initialRetryTime: 50, maxRetryTime: 500 },
    logLevel: logLevel.NOTHING,
  });

/** For the requests that kafkajs does not have. */
export function clusterAt(url: string, cleanUp) {
  const cluster = new Cluster(parseKafkaUrl(url).seeds, { requestTimeout: 30_000 });
  cleanUp(() => cluster.close());
  return cluster;
}

/** Connects for one call only, since an idle kafkajs connection spins a timer. */
async function using(client, work) {
  await client.connect();
  try {
    return await work(client);
  } finally {
    await client.disconnect();
  }
}

export const withAdmin = (work, address = undefined) => using(plainKafka(address).admin(), work);

export const produce = (topic: string, messages, more = {}) =>
  using(plainKafka().producer({ createPartitioner: Partitioners.DefaultPartitioner }), (producer) =>
    producer.send({ topic, messages, ...more }),
  );

/** A topic and a group that nobody has used. */
export function freshPlace(base = brokerUrl()) {
  const name = randomBytes(6).toString("hex");
  const [queue, group] = [`t${name}`, `g${name}`];
  return {
    url: `${base}?group=${group}`,
    queue,
    group,
    dead: `${queue}.${group}.dead`,
    replay: `${queue}.${group}.replay`,
  };
}

const entries = (settings) =>
  Object.entries(settings).map(([name, value]) => ({ name, value: String(value) }));

export const createTopic = (topic: string, numPartitions = 1, settings = {}, address = undefined) =>
  withAdmin(async (admin) => {
    const topics = [{ topic, numPartitions, configEntries: entries(settings) }];
    await admin.createTopics({ topics, waitForLeaders: false });
    await until(`${topic} is there`, async () => (await admin.listTopics()).includes(topic));
    // If one partition is not served yet, kafkajs sends to all of them again, and the others get repeats.
    await until(`${topic} is served`, () => admin.fetchTopicOffsets(topic).catch(() => false));
  }, address);

/** A broker that outlives the run holds what the last run left. */
export const removeTopics = (names) =>
  withAdmin(async (admin) => {
    const present = async () => (await admin.listTopics()).filter((name) => names.includes(name));
    const topics = await present();
    if (topics.length > 0) await admin.deleteTopics({ topics });
    await until("the topics are gone", async () => (await present()).length === 0);
  });

/** Replaces all of a topic's settings. */
export const configure = (name: string, settings, address = undefined) =>
  withAdmin(async (admin) => {
    await admin.alterConfigs({ resources: [{ type: 2, name, configEntries: entries(settings) }] });
    await until(`${name} has its settings`, async () => {
      const asked = { type: 2, name, configNames: Object.keys(settings) };
      const { resources } = await admin.describeConfigs({ resources: [asked] });
      return resources[0].configEntries.every((one) => one.configValue === String(settings[one.configName]));
    });
  }, address);

/** What the group has committed for the first partition. */
export const committed = ({ queue, group }) =>
  withAdmin(async (admin) => {
    const [{ partitions }] = await admin.fetchOffsets({ groupId: group, topics: [queue] });
    const { offset, metadata } = partitions.find(({ partition }) => partition === 0);
    return { offset: Number(offset), metadata };
  });

/** Commits as a tool would, for a group with no members. */
export const commit = ({ queue, group }, offset: number, metadata: string | null = null) =>
  using(plainKafka().consumer({ groupId: group, maxWaitTimeInMs: 50 }), async (consumer) => {
    await consumer.subscribe({ topic: queue });
    await consumer.run({ autoCommit: false, eachMessage: async () => {} });
    // Else it would fetch from there, and undo an offset that is out of range.
    consumer.pause([{ topic: queue }]);
    await consumer.commitOffsets([{ topic: queue, partition: 0, offset: String(offset), metadata }]);
  });
