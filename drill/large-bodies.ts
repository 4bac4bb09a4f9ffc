// npm run drill:large [TRANSPORT] [BODY]: the largest bodies of each transport, under a heap of 256 MB.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { startKafka } from "../test/brokers/kafka.js";
import { startPostgres } from "../test/brokers/postgres.js";
import { startRedis } from "../test/brokers/redis.js";
import { BODIES, troubleWith } from "../test/redaction/small-heap.js";

const MIB = 2 ** 20;
const DEFAULT_LIMIT = 8 * MIB;
/** Kafka's limit is the broker's. It is raised to that of the others, with room for a record's other fields. */
const LARGEST = 64 * MIB;

const BROKERS: Record<string, () => Promise<{ url: string; close(): unknown }>> = {
  async sqlite() {
    const dir = mkdtempSync(join(tmpdir(), "postroom-drill-"));
    return { url: `sqlite:${join(dir, "queue.db")}`, close: () => rmSync(dir, { recursive: true }) };
  },
  bullmq: startRedis,
  postgres: startPostgres,
  async kafka() {
    const { url, remove } = await startKafka({ properties: { "message.max.bytes": LARGEST + MIB } });
    return { url: `${url}?group=drill`, close: remove };
  },
};

const [transport, shape] = process.argv.slice(2);
const cases = Object.entries(BODIES)
  .filter(([name]) => shape === undefined || name === shape)
  .flatMap(([name, make]) => [
    // An unknown type is refused before the size is checked.
    { name, make, bytes: LARGEST, type: name === "wide text" ? "unknown" : "plain" },
    ...(name === "objects"
      ? [LARGEST, DEFAULT_LIMIT].map((bytes) => ({ name, make, bytes, type: "secret" }))
      : []),
  ]);

for (const [name, start] of Object.entries(BROKERS)) {
  if (transport !== undefined && name !== transport) continue;
  const broker = await start();
  try {
    for (const [at, { name: body, make, bytes, type }] of cases.entries()) {
      const tasks: (() => unknown)[] = [];
      const trouble = await troubleWith(broker.url, `large-${at}`, type, make(bytes), (task: () => unknown) =>
        tasks.push(task),
      ).catch((error: unknown) => [String(error)]);
      for (const task of tasks.reverse()) await task();
      console.log(`${name}, ${bytes / MIB} MiB of ${body}, type ${type}: ${trouble.join("; ") || "ok"}`);
      if (trouble.length > 0) process.exitCode = 1;
    }
  } finally {
    await broker.close();
  }
}
