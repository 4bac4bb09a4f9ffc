// npm run drill:memory. One worker drains a backlog, and periodically measures its memory after a full
// collection.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { pino } from "pino";
import { createPostroom } from "postroom";
import { startBroker, type Transport } from "../brokers.js";
import { drillCommand, scratchFolder } from "../command.js";
import { CLI } from "../fleet.js";
import { HANDLERS, load } from "./load.js";

const SAMPLES = 40;
const MIB = 2 ** 20;
/** With a million messages, the limit on heap growth detects a leak of five bytes a message. */
const MAY_GROW = { heap: 2 * MIB, rss: 32 * MIB };

const flags = drillCommand("npm run drill:memory --", 1_000_000)
  .option("--plant-leak", "keep every payload, to show that the drill can fail")
  .parse()
  .opts();

async function drain(transport: Transport, dir: string) {
  const broker = await startBroker(transport, dir, 1);
  const [url] = broker.urls;
  const room = createPostroom({ url, logger: pino({ level: "silent" }) });
  try {
    await room.sendRaw(load(flags.messages));
    const args = ["--expose-gc", CLI, "worker", "--drain", "--json", "--url", url, "--handlers", HANDLERS];
    const env = {
      ...process.env,
      WEIGH_EVERY: String(Math.ceil((flags.messages * 0.99) / SAMPLES)),
      PLANT_LEAK: flags.plantLeak ? "1" : "",
    };
    // With a port, so that the metrics are kept too.
    const worker = spawn(process.execPath, [...args, "--port", "0", "--host", "127.0.0.1"], {
      cwd: dir,
      env,
    });
    process.once("exit", () => worker.kill("SIGKILL"));
    const [totals, log, [status]] = await Promise.all([
      text(worker.stdout),
      text(worker.stderr),
      once(worker, "exit"),
    ]);
    if (status !== 0) throw new Error(`The worker failed:\n${log.slice(-2000)}`);
    return JSON.parse(totals);
  } finally {
    await room.close();
    await broker.close();
  }
}

const median = (values: number[]) => values.sort((a, b) => a - b)[values.length >> 1];

const results = {};
for (const transport of flags.transport) {
  const dir = scratchFolder();
  const { handled, dead } = await drain(transport, dir);
  const lines = readFileSync(join(dir, "samples.jsonl"), "utf8").trim().split("\n");
  const samples = lines.map((line) => JSON.parse(line));
  rmSync(dir, { recursive: true, force: true });

  // The first quarter is for warming up. The second is compared with the last.
  const result = { flat: handled + dead === flags.messages, handled, dead };
  for (const [kind, bound] of Object.entries(MAY_GROW)) {
    const quarter = (nth: number) => samples.slice(((nth - 1) * SAMPLES) / 4, (nth * SAMPLES) / 4);
    const [early, late] = [2, 4].map((nth) => median(quarter(nth).map((sample) => sample[kind])));
    result.flat &&= late - early < bound;
    result[`${kind}EarlyMiB`] = Number((early / MIB).toFixed(1));
    result[`${kind}LateMiB`] = Number((late / MIB).toFixed(1));
  }
  if (!result.flat) process.exitCode = 1;
  if (flags.json) console.log(JSON.stringify({ transport, ...result }));
  results[transport] = result;
}
if (!flags.json) console.table(results);
