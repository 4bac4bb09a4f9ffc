// npm run drill:browse. Measures the memory of `check`, and of a `peek` that finds nothing, over a whole
// backlog.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { pino } from "pino";
import { createPostroom } from "postroom";
import { startBroker } from "../brokers.js";
import { drillCommand, scratchFolder } from "../command.js";
import { CLI } from "../fleet.js";
import { HANDLERS, load } from "./load.js";

const LIMIT_MB = 200;
// Sampled, because on Linux `maxRSS` starts at the size of the parent process.
const SCALES = `
let peak = 0;
const sample = () => (peak = Math.max(peak, process.memoryUsage.rss()));
setInterval(sample, 10).unref();
process.on("exit", () =>
  require("node:fs").writeFileSync("usage.json", JSON.stringify({ ...process.resourceUsage(), peak: sample() })));`;

const flags = drillCommand("npm run drill:browse --", 1_000_000).parse().opts();

async function weigh(dir: string, url: string, command: string[]) {
  const args = ["--require", "./scales.cjs", CLI, ...command, "--json", "--url", url, "--handlers", HANDLERS];
  const child = spawn(process.execPath, args, { cwd: dir });
  const kill = () => child.kill("SIGKILL");
  process.once("exit", kill);
  const [stdout, stderr] = await Promise.all([text(child.stdout), text(child.stderr), once(child, "exit")]);
  process.off("exit", kill);
  const { peak, userCPUTime, systemCPUTime } = JSON.parse(readFileSync(join(dir, "usage.json"), "utf8"));
  const cpuSeconds = Number(((userCPUTime + systemCPUTime) / 1e6).toFixed(1));
  return { stdout, stderr, peakMB: Math.round(peak / 1e6), cpuSeconds };
}

const results = {};
for (const transport of flags.transport) {
  const dir = scratchFolder();
  writeFileSync(join(dir, "scales.cjs"), SCALES);
  const broker = await startBroker(transport, dir, 1);
  const [url] = broker.urls;
  const room = createPostroom({ url, logger: pino({ level: "silent" }) });
  try {
    console.error(`${transport}: sending ${flags.messages} messages, then running check and peek…`);
    await room.sendRaw(load(flags.messages));
    const check = await weigh(dir, url, ["check"]);
    if (check.stdout === "") throw new Error(`check failed:\n${check.stderr.slice(-2000)}`);
    const peek = await weigh(dir, url, ["peek", "--where", '{"n":-1}']);
    if (!peek.stderr.includes("No match among")) throw new Error(`peek failed:\n${peek.stderr.slice(-2000)}`);
    const { checked } = JSON.parse(check.stdout);
    const result = {
      fits: checked === flags.messages && Math.max(check.peakMB, peek.peakMB) <= LIMIT_MB,
      checked,
      checkMB: check.peakMB,
      checkCpuSeconds: check.cpuSeconds,
      peekMB: peek.peakMB,
      peekCpuSeconds: peek.cpuSeconds,
    };
    if (!result.fits) process.exitCode = 1;
    if (flags.json) console.log(JSON.stringify({ transport, ...result }));
    results[transport] = result;
  } finally {
    await room.close();
    await broker.close();
    rmSync(dir, { recursive: true, force: true });
  }
}
if (!flags.json) console.table(results);
