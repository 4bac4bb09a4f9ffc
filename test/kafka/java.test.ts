import { execFile } from "node:child_process";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { pino } from "pino";
import { createPostroom, handler, message } from "postroom";
import { beforeAll, describe, expect, it } from "vitest";
import { z } from "zod";
import { fetchOnce } from "../../src/transports/kafka/client/fetch.js";
import { isRetriableCode, nameOfCode } from "../../src/transports/kafka/client/error-codes.js";
import { kafkaClassPath, LIGHT_JVM } from "../brokers/kafka.js";
import { project } from "../support/cli.js";
import { until } from "../support/wait.js";
import { node24 } from "./node-24.js";
import { numbered, open, range, read } from "./reader.js";
import { brokerAddress, clusterAt, createTopic, freshPlace } from "./topics.js";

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

async function java(name: string, ...args: string[]) {
  const program = fileURLToPath(new URL(`${name}.java`, import.meta.url));
  const options = [
    ...LIGHT_JVM,
    "-Dfile.encoding=UTF-8",
    "-Dstdout.encoding=UTF-8",
    "-cp",
    await kafkaClassPath(),
  ];
  const all = [...options, program, brokerAddress(), ...args];
  return (await promisify(execFile)("java", all, { maxBuffer: 2 ** 26 })).stdout;
}

beforeAll(async () => {
  const single = ["gzip", "snappy", "lz4", "zstd", "transactions", "spring"];
  await Promise.all([createTopic(at("keys").queue, 7), ...single.map((name) => createTopic(at(name).queue))]);
  const keys = KEYS.map((key) => Buffer.from(key).toString("hex"));
  const stdout = await java("Produce", prefix, ...keys);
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

describe("with Kafka's Java consumer", () => {
  const CODECS = ["none", "gzip", "snappy", "lz4", "zstd"];
  // Several batches, of several blocks in each codec.
  const bodies = range(500).map((n) => n + " größe".repeat(100));
  const topicOf = (codec) => `${prefix}-from-${codec}`;
  const SENDER = `
    import { readFileSync } from "node:fs";
    import { createPostroom } from "postroom";
    const room = createPostroom({ url: process.argv[2], queue: process.argv[3] });
    await room.sendRaw(JSON.parse(readFileSync("bodies.json", "utf8")).map((body) => ({ key: "k", body })));
    await room.close();`;
  let lines: string[];

  beforeAll(async () => {
    const cleanUps = [];
    const end = (cleanUp) => cleanUps.push(cleanUp);
    for (const codec of CODECS) {
      const [compressing, topic] = [`${url}&compression=${codec}`, topicOf(codec)];
      await createTopic(topic);
      if (codec === "zstd") {
        const cwd = project({ "send.mjs": SENDER, "bodies.json": JSON.stringify(bodies) }, end);
        await promisify(execFile)(await node24(), ["send.mjs", compressing, topic], { cwd });
      } else {
        await open({ url: compressing }, end).send(
          topic,
          bodies.map((body) => ({ body, key: "k", headers: [] })),
        );
      }
    }
    lines = (await java("Consume", ...CODECS.map(topicOf))).split("\n");
    return () => Promise.all(cleanUps.map((cleanUp) => cleanUp()));
  });

  it.for(CODECS)(
    "what was sent with compression=%s is read, as it is by a worker",
    async (codec, { onTestFinished: end }) => {
      const topic = topicOf(codec);
      const { bytes } = await fetchOnce(clusterAt(url, end), { topic, index: 0, offset: 0 }, 1);
      expect(CODECS[bytes.readInt16BE(21) & 7]).toBe(codec);
      expect(lines.filter((line) => line.startsWith(topic))).toEqual(
        bodies.map((body) => `${topic} k ${body}`),
      );
      const reader = await read({ url: `${url}-from-${codec}`, queue: topic }, end);
      await reader.isDrained();
      expect(reader.deliveries.map(({ record }) => record.body)).toEqual(bodies);
    },
  );

  it("every error code has the same name, and is retriable or not alike", () => {
    const codes = range(1000)
      .map((n) => n - 1)
      .filter(nameOfCode);
    expect(codes.map((code) => `code ${code} ${nameOfCode(code)} ${isRetriableCode(code)}`).sort()).toEqual(
      lines.filter((line) => line.startsWith("code ")).sort(),
    );
  });
});
