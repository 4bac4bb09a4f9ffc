// Checks the current build against the real 1.0.0 package: `npm run compatibility [-- TARBALL] [--only NAME]`.
// docs/compatibility.md describes each check.
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { startKafka } from "../../test/brokers/kafka.js";
import { startRedis } from "../../test/brokers/redis.js";
import { compareDeclarations } from "./declarations.js";
import { compilePrograms, runPrograms } from "./programs.js";
import { prepareRelease, ROOT } from "./release.js";
import { SCENARIOS, withBothReleases } from "./shared-queue.js";

const GROUPS = ["programs", "sqlite", "bullmq", "kafka"];

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { only: { type: "string", multiple: true, default: GROUPS } },
});
if (positionals.length > 1 || values.only.some((name) => !GROUPS.includes(name))) {
  console.error(`Usage: npm run compatibility -- [TARBALL] [--only ${GROUPS.join("|")}]`);
  process.exit(2);
}

const old = await prepareRelease(positionals[0]).catch((error: Error) => {
  console.error(error.message);
  process.exit(2);
});

// It is inside the project, so that "postroom" resolves to the current build through its own export map.
mkdirSync(join(ROOT, ".cache"), { recursive: true });
const scratch = mkdtempSync(join(ROOT, ".cache/compatibility-"));

async function check(name: string, run: () => string | Promise<string>): Promise<void> {
  try {
    console.log(`pass  ${name} (${await run()})`);
  } catch (error) {
    console.log(`FAIL  ${name}\n${(error as Error).message.replace(/^/gm, "      ")}`);
    process.exitCode = 1;
  }
}

async function shareQueues(transport: string, url: string): Promise<void> {
  for (const [name, scenario] of Object.entries(SCENARIOS)) {
    await check(`${transport}: ${name}`, () => withBothReleases({ old, scratch, url }, scenario));
  }
}

try {
  if (values.only.includes("programs")) {
    await check("no declaration is removed or narrowed", () => compareDeclarations(old));
    await check("the programs of 1.0.0 compile", () => compilePrograms(old, scratch));
    await check("the programs of 1.0.0 run, on data that it wrote", () => runPrograms(old, scratch));
  }
  if (values.only.includes("sqlite")) await shareQueues("SQLite", `sqlite:${join(scratch, "shared.db")}`);
  if (values.only.includes("bullmq")) {
    const redis = await startRedis();
    await shareQueues("BullMQ", redis.url).finally(() => redis.close());
  }
  if (values.only.includes("kafka")) {
    const given = process.env.POSTROOM_TEST_KAFKA_URL;
    const broker = given ? { url: given, remove: () => undefined } : await startKafka();
    await shareQueues("Kafka", broker.url).finally(() => broker.remove());
  }
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
