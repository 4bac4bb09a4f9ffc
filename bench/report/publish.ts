import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { arch, availableParallelism, cpus, totalmem, type } from "node:os";
import { join } from "node:path";
import { format, resolveConfig } from "prettier";
import { postgresProgram } from "../../test/brokers/postgres.js";
import type { Figure } from "../figure.js";
import { ROOT } from "../lab.js";
import { PEER_PARTS, TRANSPORT_PARTS } from "../parts/index.js";
import { chart } from "./chart.js";
import { figureTable, peerTable, transportTable } from "./tables.js";

/** Every round of the published figures, so that one part can be measured again alone. */
export interface Results {
  readonly machine: string;
  readonly parts: Readonly<Record<string, readonly Figure[]>>;
}

export const RESULTS = join(ROOT, "bench/results.json");
export const PAGE = join(ROOT, "docs/performance.md");
export const CHART = join(ROOT, "docs/images/performance.svg");

/** Figures from another machine are dropped, since the page names only one. */
export async function publish(measured: Results["parts"]): Promise<void> {
  const machine = describeMachine();
  const old = existsSync(RESULTS) ? (JSON.parse(readFileSync(RESULTS, "utf8")) as Results) : undefined;
  const json = JSON.stringify(
    { machine, parts: { ...(old?.machine === machine && old.parts), ...measured } },
    short,
  );
  const { page, svg } = await render(JSON.parse(json) as Results, readFileSync(PAGE, "utf8"));
  mkdirSync(join(CHART, ".."), { recursive: true });
  writeFileSync(RESULTS, await formatted(json, RESULTS));
  writeFileSync(PAGE, page);
  writeFileSync(CHART, svg);
}

/** Replaces what stands between `<!-- NAME -->` and `<!-- /NAME -->`, and leaves the prose. */
export async function render(
  { machine, parts }: Results,
  old: string,
): Promise<{ page: string; svg: string }> {
  const races = Object.keys(PEER_PARTS).flatMap((name) => parts[name] ?? []);
  const blocks = Object.keys(TRANSPORT_PARTS).map((name) => [name, transportTable(name, parts)]);
  for (const name of ["redaction", "throttle-keys"]) blocks.push([name, figureTable(parts[name] ?? [])]);
  let page = old;
  for (const [name, text] of [["machine", machine], ["peers", peerTable(races)], ...blocks]) {
    const block = new RegExp(`(?<=<!-- ${name} -->)[^]*(?=<!-- /${name} -->)`);
    if (!block.test(page)) throw new Error(`${PAGE} has lost its markers for "${name}". Put them back.`);
    page = page.replace(block, () => `\n\n${text}\n\n`);
  }
  return { page: await formatted(page, PAGE), svg: chart(races) };
}

function short(_key: string, value: unknown): unknown {
  return typeof value === "number" ? Number(value.toPrecision(4)) : value;
}

async function formatted(text: string, filepath: string): Promise<string> {
  return format(text, { ...(await resolveConfig(filepath)), filepath });
}

function describeMachine(): string {
  const read = (path: string): string => readFileSync(join(ROOT, path), "utf8");
  const packages = [
    "@platformatic/kafka",
    "bullmq",
    "graphile-worker",
    "groupmq",
    "kafkajs",
    "mingo",
    "pg-boss",
    "plainjob",
    "zod",
  ].map(
    (name) =>
      `${name} ${(JSON.parse(read(`node_modules/${name}/package.json`)) as { version: string }).version}`,
  );
  const kafka = /<(?:kafka\.)?version>(\d+\.\d+\.\d+)/.exec(read("test/brokers/kafka/pom.xml"))?.[1];
  const hardware = `${availableParallelism()} cores (${cpus()[0]?.model.trim()}), ${Math.round(totalmem() / 2 ** 30)} GiB`;
  return (
    `Measured on ${hardware}, ${type()} ${arch()}, with Node ${process.versions.node}, PostgreSQL ${versionOf(() => postgresProgram("postgres"))}, ` +
    `Redis ${versionOf(() => "redis-server")} and Kafka ${kafka}.\nPackages: ${packages.join(", ")}.`
  );
}

function versionOf(program: () => string): string {
  try {
    return /\d+(\.\d+)+/.exec(execFileSync(program(), ["--version"], { encoding: "utf8" }))?.[0] ?? "unknown";
  } catch {
    return "not installed";
  }
}
