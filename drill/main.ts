// npm run drill. docs/reliability.md says what it does, and how to read the result.
import { rmSync } from "node:fs";
import { check, passes, readEvidence } from "./check.js";
import { drillCommand, scratchFolder, wholeNumber } from "./command.js";
import { runDrill } from "./drill.js";

const flags = drillCommand("npm run drill --", 100_000)
  .option("--seed <n>", "picks the messages and the failures", wholeNumber, 1)
  .option("--passes <n>", "how often each of the six kinds of failure strikes", wholeNumber, 4)
  .option("--lease <ms>", "the workers' lease", wholeNumber, 3000)
  .option("--keep", "keep the evidence of a drill that passed, too")
  .parse()
  .opts();

const results = {};
for (const transport of flags.transport) {
  const { seed, messages, lease } = flags;
  const dir = scratchFolder();
  const start = Date.now();
  const seconds = () => Math.round((Date.now() - start) / 1000);
  const report = (line: string) => console.error(`${transport}, ${seconds()} s: ${line}`);
  const complaints = await runDrill({ transport, seed, messages, lease, passes: flags.passes }, dir, report);
  const verdict = check(readEvidence(dir));
  const passed = passes(verdict) && complaints.length === 0;

  const result = { seed, passed, seconds: seconds() };
  for (const [name, value] of Object.entries(verdict)) {
    result[name] = Array.isArray(value) ? value.length : value;
    if (value.length > 0) report(`${name}: messages ${value.slice(0, 20).join(", ")}`);
  }
  complaints.slice(0, 20).forEach(report);
  if (passed && !flags.keep) rmSync(dir, { recursive: true, force: true });
  else report(`the evidence is in ${dir}`);
  if (!passed) process.exitCode = 1;
  if (flags.json) console.log(JSON.stringify({ transport, ...result }));
  results[transport] = result;
}
if (!flags.json) console.table(results);
