// npm run drill:bank. docs/reliability.md says what it does, and how to read the result.
import { rmSync } from "node:fs";
import { drillCommand, scratchFolder, wholeNumber } from "../command.js";
import { runBank } from "./bank.js";

const flags = drillCommand("npm run drill:bank --", 100_000)
  .description("--messages is the number of transfers that commit.")
  .option("--seed <n>", "picks the transfers and the failures", wholeNumber, 1)
  .option("--passes <n>", "how often each of the five kinds of failure strikes", wholeNumber, 4)
  .option("--lease <ms>", "the workers' lease", wholeNumber, 3000)
  .option("--no-transaction", "run the same code without `transaction`, to see the audit fail")
  .parse()
  .opts();

const results = {};
for (const transport of flags.transport) {
  const { seed, messages: transfers, passes, lease, transaction } = flags;
  const dir = scratchFolder();
  const start = Date.now();
  const seconds = () => Math.round((Date.now() - start) / 1000);
  const report = (line: string) => console.error(`${transport}, ${seconds()} s: ${line}`);
  const { complaints, ...books } = await runBank(
    { transport, seed, transfers, passes, lease, transaction },
    dir,
    report,
  );
  const errors = books.wrongBalances + books.lost + books.repeated + books.phantom;
  const passed = books.transfers === transfers && errors === 0 && complaints.length === 0;

  complaints.slice(0, 20).forEach(report);
  if (passed) rmSync(dir, { recursive: true, force: true });
  else report(`the logs are in ${dir}`);
  if (!passed) process.exitCode = 1;
  results[transport] = { seed, passed, seconds: seconds(), ...books };
  if (flags.json) console.log(JSON.stringify({ transport, ...results[transport] }));
}
if (!flags.json) console.table(results);
