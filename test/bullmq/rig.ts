import { randomUUID } from "node:crypto";
import { Queue } from "bullmq";
import { Redis } from "ioredis";
import pino from "pino";
import { onTestFinished } from "vitest";
import { recordToJson } from "../../src/records/record-json.js";
import { openBullmq } from "../../src/transports/bullmq/transport.js";
import { startRedis } from "../brokers/redis.js";
import { until } from "../support/wait.js";

export const SHARED_URL = process.env.POSTROOM_TEST_REDIS_URL!;
export const DONE = { kind: "done" };

export const record = (body, key = null, rest = {}) => ({
  body: JSON.stringify(body),
  key,
  headers: [],
  type: "T",
  ...rest,
});

export const payload = (delivery) => JSON.parse(delivery.record.body.toString());

export function letter(id, source = record({})) {
  return {
    version: 1,
    id,
    messageId: id,
    queue: "q",
    type: "T",
    reason: "invalid",
    cause: "c",
    step: null,
    completed: [],
    failures: [],
    error: { name: "Error", message: "No good.", stack: "" },
    issues: [],
    attempts: 1,
    replays: 0,
    failedAt: "2026-01-01T00:00:00.000Z",
    source: id,
    ...recordToJson(source),
  };
}

export const dead = (delivery) => ({ kind: "dead", letter: letter(delivery.nativeId, delivery.record) });

/** A server for this test alone. */
export async function ownRedis(options = {}) {
  const server = await startRedis(options);
  onTestFinished(() => server.close());
  return server;
}

export function client(url, options = {}) {
  const redis = new Redis(url, { maxRetriesPerRequest: null, lazyConnect: true, ...options });
  redis.on("error", () => {});
  onTestFinished(() => redis.disconnect());
  return redis;
}

/** A transport on a new queue, and the ways in which a test looks at it. */
export function rig({ url = SHARED_URL, name = `q${randomUUID()}`, lease = 30_000, redis = undefined } = {}) {
  const logged = [];
  const log = pino({}, { write: (line) => logged.push(JSON.parse(line)) });
  const transport = openBullmq(url, { log, lease, redis });
  onTestFinished(() => transport.close());
  let own;
  const connection = () => (own ??= client(url.replace(/\?.*/, "")));
  return {
    name,
    transport,
    logged,
    base: `bull:${name}:`,
    get redis() {
      return connection();
    },
    get letters() {
      return transport.letters(name);
    },
    send: (...records) => transport.send(name, records),
    depth: () => transport.depth(name),
    consume: (handle = () => DONE, concurrency = 10) => consume(transport, name, handle, concurrency),
    /** BullMQ's own producer, which is also what dashboards use. */
    stock(queue = name, options = {}) {
      const stock = new Queue(queue, { connection: connection(), ...options });
      onTestFinished(() => stock.close());
      return stock;
    },
  };
}

/** `handle` returns the settlement, or nothing to hold the delivery. */
async function consume(transport, queue, handle, concurrency) {
  const stopping = new AbortController();
  const seen = { delivered: [], settled: [], lost: [], troubles: new Map(), failures: [] };
  let parked = 0;
  let onRoom;
  const consumer = await transport.consume(queue, {
    concurrency,
    share: concurrency,
    get parked() {
      return parked;
    },
    onRoom: (listener) => (onRoom = listener),
    stopping: stopping.signal,
    async deliver(delivery) {
      seen.delivered.push(delivery);
      const settlement = await handle(delivery);
      if (settlement) delivery.settle(settlement);
    },
    settled: (delivery) => seen.settled.push(delivery),
    lost: (delivery) => seen.lost.push(delivery),
    trouble: (activity, error) =>
      error ? seen.troubles.set(activity, error) : seen.troubles.delete(activity),
    fail: (error) => seen.failures.push(error),
  });
  return {
    ...seen,
    consumer,
    /** Changes the number of deliveries that count as parked. */
    park(change = 1) {
      parked += change;
      onRoom();
    },
    payloads: () => seen.delivered.map(payload),
    hasDelivered: (count) => until(`${count} are delivered`, () => seen.delivered.length >= count),
    hasSettled: (count) => until(`${count} are settled`, () => seen.settled.length >= count),
    drained: () => until("the queue is drained", () => consumer.drained()),
    stop() {
      stopping.abort();
      return consumer.close(10_000);
    },
  };
}

export const range = (count) => Array.from({ length: count }, (_, n) => n);
