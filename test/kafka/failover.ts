import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { Kafka, logLevel } from "kafkajs";
import { startKafka } from "../brokers/kafka.js";
import { until } from "../support/wait.js";
import { numbered, open, range, read } from "./reader.js";

// Three brokers are too heavy for `npm test`. Run it with `npx jiti test/kafka/failover.ts`.

const KEYS = 50;
const properties = {
  "default.replication.factor": 3,
  "min.insync.replicas": 2,
  "offsets.topic.replication.factor": 3,
  "offsets.topic.num.partitions": 3,
  "num.partitions": 6,
  // Kafka's defaults, which decide how long an election takes.
  "broker.heartbeat.interval.ms": 2000,
  "broker.session.timeout.ms": 9000,
};

const cleanUps = [];
const end = (cleanUp) => cleanUps.unshift(cleanUp);

async function withAdmin(broker, work) {
  const options = { brokers: [`127.0.0.1:${broker.port}`], connectionTimeout: 10_000, retry: { retries: 8 } };
  const admin = new Kafka({ ...options, logLevel: logLevel.NOTHING }).admin();
  await admin.connect();
  return work(admin).finally(() => admin.disconnect());
}

const allInSync = (broker) =>
  withAdmin(broker, (admin) =>
    until("all replicas are in sync", async () => {
      await sleep(500);
      const { topics } = await admin.fetchTopicMetadata().catch(() => ({ topics: undefined }));
      return topics?.every(({ partitions }) => partitions.every(({ isr }) => isr.length === 3));
    }),
  );

/** Sends and reads with two workers while `fault` strikes. */
async function through(name, url, fault) {
  const place = { url: `${url}?group=${name}`, queue: name };
  const sender = open(place, end);
  const handled = [];
  const handle = (n) => (handled.push(n), { kind: "done" });
  const readers = [];
  while (readers.length < 2) readers.push(await read(place, end, handle, { lease: 30_000 }));
  let [sent, slowest, going] = [0, 0, true];
  const sending = (async () => {
    for (; going; sent += 20) {
      const start = performance.now();
      await sender.send(
        name,
        numbered(20, (n) => `k${n % KEYS}`, sent),
      );
      slowest = Math.max(slowest, performance.now() - start);
      await sleep(20);
    }
  })();
  const goesOn = async () => {
    const goal = sent + 400;
    await until("messages flow", () => readers.some(({ failure }) => failure) || handled.length > goal);
  };
  const striking = async () => {
    await goesOn();
    // Long enough that no answer from before counts as news.
    await sleep(3000);
    await fault();
    await goesOn();
    going = false;
  };
  await Promise.all([sending, striking()]);
  await readers[0].isDrained();
  await Promise.all(readers.map((reader) => reader.stop()));
  for (const { failure } of readers) assert.equal(failure, undefined);
  const byKey = handled.toSorted((a, b) => (a % KEYS) - (b % KEYS));
  assert.deepEqual(
    byKey,
    range(sent).sort((a, b) => (a % KEYS) - (b % KEYS)),
  );
  console.log(
    `${name}: ${sent} handled once each and in order; the slowest send took ${Math.round(slowest)} ms`,
  );
}

/** A name for a group whose coordinator is the broker `id`. */
async function coordinatedBy(first, id, prefix) {
  const { topics } = await withAdmin(first, (admin) =>
    admin.fetchTopicMetadata({ topics: ["__consumer_offsets"] }),
  );
  const led = topics[0].partitions.find(({ leader }) => leader === id);
  assert(led, `Broker ${id} coordinates no group.`);
  const javaHash = (text) =>
    [...text].reduce((hash, one) => (Math.imul(hash, 31) + one.charCodeAt(0)) | 0, 0);
  return range(10)
    .map((n) => `${prefix}-${n}`)
    .find((name) => Math.abs(javaHash(name)) % 3 === led.partitionId);
}

try {
  const first = await startKafka({ properties });
  end(first.remove);
  const [second, third] = await Promise.all(
    [2, 3].map((id) => startKafka({ properties, joins: { first, id } })),
  );
  for (const broker of [second, third]) end(broker.remove);
  await withAdmin(first, (admin) => admin.fetchOffsets({ groupId: "warm-up" }).catch(() => {}));
  await allInSync(first);
  // The broker that fails is also the first that clients ask.
  const urlOf = (victim) => `${victim.url},127.0.0.1:${first.port}`;
  const names = [await coordinatedBy(first, 2, "hung"), await coordinatedBy(first, 3, "killed")];

  await through(names[1], urlOf(third), () => third.stop("SIGKILL"));
  await third.start();
  await allInSync(first);
  await through(names[0], urlOf(second), () => second.signal("SIGSTOP"));
} finally {
  for (const cleanUp of cleanUps) await cleanUp();
}
