// npm run bench. docs/performance.md says what it measures, and how.
import { join } from "node:path";
import { Command, InvalidArgumentError } from "commander";
import { digits, type Figure, isMet, median, spread, targetText } from "./figure.js";
import { Lab, ROOT } from "./lab.js";
import { PARTS } from "./parts/index.js";
import { publish } from "./report/publish.js";

const program: Command = new Command("npm run bench --")
  .argument(
    "[parts...]",
    `default: all of ${[...PARTS.keys()].join(", ")}; a name alone means each transport`,
  )
  .option("--write", "put the figures in docs/performance.md, its chart and bench/results.json")
  .option("--rounds <n>", "default: 3 beside a peer and 1 for the rest; --write adds two", (text) =>
    numberIn(text, /^[1-9]\d?$/, "from 1 to 99"),
  )
  .option("--scale <share>", "fewer messages, to try the harness: no target is judged", (text) =>
    numberIn(text, /^0?\.\d*[1-9]\d*$/, "between 0 and 1"),
  )
  .option("--profile", "leave a CPU profile of each run in .cache/profiles, and print each run's result")
  .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : 2))
  .parse();
const flags = program.opts<{ write?: true; rounds?: number; scale?: number; profile?: true }>();

function numberIn(text: string, shape: RegExp, range: string): number {
  if (shape.test(text)) return Number(text);
  throw new InvalidArgumentError(`It must be a number ${range}.`);
}

function partsNamed(name: string): string[] {
  const found = [...PARTS.keys()].filter((part) => part === name || part.startsWith(`${name}:`));
  if (found.length === 0) program.error(`No part is named "${name}". Use ${[...PARTS.keys()].join(", ")}.`);
  return found;
}

function line(figure: Figure): string {
  const { label, race, target } = figure;
  const verdict = target && !flags.scale ? `${isMet(figure) ? "met" : "MISSED"}: ${targetText(figure)}` : "";
  const rates = race ? `${digits(median(race.ours))}/s; ${race.beside} ${digits(median(race.theirs))}/s` : "";
  return `  ${label.padEnd(45)}${spread(figure).padEnd(30)}${verdict.padEnd(17)}${rates}`.trimEnd();
}

const chosen = new Set(program.args.length > 0 ? program.args.flatMap(partsNamed) : PARTS.keys());
if (flags.write && (flags.scale || flags.profile)) {
  program.error("--write is for full runs. Leave out --scale and --profile.");
}

// By way of `exit`, whose listeners end the brokers. A side ends when it loses its parent.
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));
const lab = new Lab({
  scale: flags.scale ?? 1,
  rounds: flags.rounds,
  isThorough: flags.write,
  profiles: flags.profile && join(ROOT, ".cache", "profiles"),
  onRun:
    flags.profile && ((name, result) => result && console.error(name, JSON.stringify(result).slice(0, 160))),
});

console.log("Each figure is the median of its rounds, with the lowest and the highest in brackets.");
for (const [name, part] of PARTS) {
  if (!chosen.has(name)) continue;
  const start = performance.now();
  console.log(`\n${name}`);
  try {
    const figures = await part(lab);
    console.log(figures.map(line).join("\n"));
    if (!flags.scale && !figures.every(isMet)) process.exitCode = 1;
    if (flags.write) await publish({ [name]: figures });
  } catch (error) {
    console.error(error instanceof Error ? error.message : error);
    process.exitCode = 1;
  } finally {
    await lab.clear();
  }
  console.error(`  (${Math.round((performance.now() - start) / 1000)} s)`);
}
await lab.close();
