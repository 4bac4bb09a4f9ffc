import { execFile } from "node:child_process";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { pino } from "pino";
import { createPostroom, handler, message } from "postroom";
import { beforeAll, describe, expect, it } from "vitest";
import { z } from "zod";
import { kafkaClassPath, LIGHT_JVM } from "../brokers/kafka.js";
import { until } from "../support/wait.js";
import { numbered, open, range, read } from "./reader.js";
import { brokerAddress, createTopic, freshPlace } from "./topics.js";

const KEYS = [
  ...range(60).map((n) => `order-${n}`.repeat(1 + (n % 3))),
  "",
  "a",
  "ab",
  "abc",
  "größe",
  "訂單",
  "🙂x",
];
const { url, queue: prefix } = freshPlace();
const at = (name: string) => ({ url: `${url}-${name}`, queue: `${prefix}-${name}` });
let partitionsInJava: number[];

beforeAll(async () => {
  const single = ["gzip", "snappy", "lz4", "zstd", "transactions", "spring"];
  await Promise.all([createTopic(at("keys").queue, 7), ...single.map((name) => createTopic(at(name).queue))]);
  const program = fileURLToPath(new URL("Produce.java", import.meta.url));
  const java = [...LIGHT_JVM, "-Dfile.encoding=UTF-8", "-cp", await kafkaClassPath(), program];
  const keys = KEYS.map((key) => Buffer.from(key).toString("hex"));
  const { stdout } = await promisify(execFile)("java", [...java, brokerAddress(), prefix, ...keys]);
  partitionsInJava = Array.from(stdout.matchAll(/^partition (\d+)/gm), (match) => Number(match[1]));
});

describe.concurrent("with Kafka's Java producer", () => {
  it.for(["gzip", "snappy", "lz4", "zstd"])(
    "batches in %s are read",
    async (codec, { onTestFinished: end }) => {
      const reader = await read(at(codec), end);
      await until("all are read", () => reader.failure ?? reader.settled.length === 500);
      expect(reader.failure).toBeUndefined();
      expect(reader.deliveries.map(({ record }) => record.body)).toEqual(
        range(500).map((n) => n + " größe".repeat(100)),
      );
    },
  );

  it("a key goes to the same partition", async ({ onTestFinished: end }) => {
    const place = freshPlace();
    await createTopic(place.queue, 7);
    await open(place, end).send(
      place.queue,
      numbered(KEYS.length, (n) => KEYS[n]),
    );
    const reader = await read(place, end);
    await reader.isDrained();
    const partitions = [];
    reader.deliveries.forEach(
      ({ source }, at) => (partitions[reader.seen[at]] = Number(/partition (\d+)/.exec(source)[1])),
    );
    expect(new Set(partitionsInJava).size).toBe(7);
    expect(partitions).toEqual(partitionsInJava);
  });

  it("aborted transactions are skipped, and a drain ends on a marker", async ({ onTestFinished: end }) => {
    const reader = await read(at("transactions"), end);
    await reader.isDrained();
    expect(reader.seen).toEqual([0, 2]);
  });

  it("what Spring Kafka's JsonSerializer wrote reaches its handler", async ({ onTestFinished: end }) => {
    const shape = z.object({ id: z.string(), quantity: z.number() });
    const OrderPlaced = message("ORDER_PLACED", shape, { aliases: ["Produce$OrderPlaced"] });
    const seen = [];
    const handlers = [
      handler(OrderPlaced, { name: "take", handle: (order, { key }) => seen.push([key, order]) }),
    ];
    const room = createPostroom({ ...at("spring"), handlers, logger: pino({ level: "silent" }) });
    end(() => room.close());
    expect(await room.drain()).toMatchObject({ handled: 1, dead: 0 });
    expect(seen).toEqual([["o-1", { id: "o-1", quantity: 3 }]]);
  });
});
