import { fork } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { build, type Plugin } from "esbuild";
import { startKafka } from "../test/brokers/kafka.js";
import { sql, startPostgres } from "../test/brokers/postgres.js";
import { startRedis } from "../test/brokers/redis.js";
import { prepareRelease } from "../tools/compatibility/release.js";
import type { Sides } from "./sides/main.js";
import type { Place } from "./sides/workload.js";

export const ROOT = fileURLToPath(new URL("..", import.meta.url));
export const TRANSPORTS = ["sqlite", "postgres", "bullmq", "kafka"] as const;
export type Transport = (typeof TRANSPORTS)[number];

export interface LabOptions {
  /** Multiplies every count of messages. */
  readonly scale: number;
  /** Two more rounds of everything, for figures that are published. */
  readonly isThorough?: boolean | undefined;
  /** In place of each part's own number. */
  readonly rounds?: number | undefined;
  /** The folder that each side leaves a CPU profile in. */
  readonly profiles?: string | undefined;
  /** Called as each run ends. */
  readonly onRun?: ((name: string, result: unknown) => void) | undefined;
}

type Call<Side> = Side extends (order: infer Order) => Promise<infer Result>
  ? { order: Order; result: Result }
  : never;

/** The benchmark measures the build, so imports from src/ are redirected to dist/. */
const fromDist: Plugin = {
  name: "from-dist",
  setup(bundler) {
    bundler.onResolve({ filter: /^\.\.\/\.\.\/src\// }, ({ path }) => ({
      path: pathToFileURL(join(ROOT, path.replace("../../src", "dist"))).href,
      external: true,
    }));
  },
};

/** Which postroom a side runs on. */
export type Version = "current" | "1.0.0";

const fromRelease: Plugin = {
  name: "from-release",
  async setup(bundler) {
    const { dir } = await prepareRelease(undefined);
    const path = pathToFileURL(join(dir, "dist/index.js")).href;
    bundler.onResolve({ filter: /^postroom$/ }, () => ({ path, external: true }));
  },
};

/** The brokers, the scratch folder and the processes of one run of the benchmark. */
export class Lab {
  /** Milliseconds that a side waits for a message that may be lost. */
  readonly patience = 30_000;
  readonly #options: LabOptions;
  readonly #dir: string;
  readonly #compiled: Partial<Record<Version, Promise<unknown>>> = {};
  #redis: ReturnType<typeof startRedis> | undefined;
  #postgres: ReturnType<typeof startPostgres> | undefined;
  #kafka: ReturnType<typeof startKafka> | undefined;
  #count = 0;

  constructor(options: LabOptions) {
    this.#options = options;
    // Inside the project, where packages resolve, and not in a /tmp that may be memory with free syncs.
    mkdirSync(join(ROOT, ".cache"), { recursive: true });
    this.#dir = mkdtempSync(join(ROOT, ".cache", "bench-"));
    process.once("exit", () => rmSync(this.#dir, { recursive: true, force: true }));
  }

  size(count: number): number {
    return Math.max(10, Math.round(count * this.#options.scale));
  }

  /** A queue that nothing has used. Its broker starts on first use. */
  async place(transport: Transport): Promise<Place> {
    const queue = `bench${++this.#count}`;
    if (transport === "sqlite") return { url: `sqlite:${join(this.#dir, "data", queue)}.db`, queue };
    if (transport === "postgres") {
      // PostgreSQL's defaults, so each commit waits for the disk. Each place is a database of its own.
      const { url } = await (this.#postgres ??= startPostgres({ durable: true }));
      await sql(url, `CREATE DATABASE ${queue}`);
      return { url: url.replace(/\w+$/, queue), queue };
    }
    if (transport === "bullmq") {
      // As BullMQ advises for production. A rewrite of the log would slow whichever side happened to be
      // running.
      const config = ["appendonly yes", "appendfsync everysec", "auto-aof-rewrite-percentage 0"];
      return { url: (await (this.#redis ??= startRedis({ config: config }))).url, queue };
    }
    // With the optimising compiler, which the tests go without.
    const { url } = await (this.#kafka ??= startKafka({ jvm: ["-XX:+UseSerialGC"] }));
    return { url: `${url}?group=${queue}`, queue };
  }

  /** Calls one function of bench/sides/ in a fresh process of plain Node. */
  async run<Name extends keyof Sides, Fn extends keyof Sides[Name] & string>(
    name: Name,
    fn: Fn,
    order: Call<Sides[Name][Fn]>["order"],
    version: Version = "current",
  ): Promise<Call<Sides[Name][Fn]>["result"]> {
    await (this.#compiled[version] ??= this.#compile(version));
    const { profiles, onRun } = this.#options;
    const profile = `--cpu-prof-name=${++this.#count}-${name}-${fn}.cpuprofile`;
    mkdirSync(join(this.#dir, "data"), { recursive: true });
    const child = fork(join(this.#dir, version, "main.js"), [name, fn, JSON.stringify(order)], {
      cwd: this.#dir,
      execArgv: profiles && fn !== "fill" ? ["--cpu-prof", `--cpu-prof-dir=${profiles}`, profile] : [],
      env: { ...process.env, NODE_ENV: "production", POSTROOM_LOG_LEVEL: "" },
      stdio: ["ignore", "ignore", "pipe", "ipc"],
    });
    let log = "";
    let reply: { result: Call<Sides[Name][Fn]>["result"] } | undefined;
    child.stderr?.on("data", (text) => (log = (log + String(text)).slice(-4000)));
    child.on("message", (message) => (reply = message as typeof reply));
    const [status] = await once(child, "close");
    if (status !== 0 || !reply) throw new Error(`The side ${name}.${fn} failed:\n${log}`);
    onRun?.(`${name}.${fn}`, reply.result);
    return reply.result;
  }

  /** Runs every trial once in each round, and reverses the order each time, so that drift favours none. */
  async interleave<Name extends string, T>(
    rounds: number,
    trials: Record<Name, () => Promise<T>>,
  ): Promise<Record<Name, T[]>> {
    const names = Object.keys(trials) as Name[];
    const results = Object.fromEntries(names.map((name) => [name, [] as T[]])) as Record<Name, T[]>;
    const count = this.#options.rounds ?? (this.#options.isThorough ? rounds + 2 : rounds);
    for (let round = 0; round < count; round++) {
      for (const name of round % 2 ? names.toReversed() : names) results[name].push(await trials[name]());
    }
    return results;
  }

  /**
   * Ends Redis and PostgreSQL and deletes the SQLite files, so that none slows the next part. Kafka is slow
   * to start.
   */
  async clear(): Promise<void> {
    const servers = [this.#redis, this.#postgres];
    this.#redis = this.#postgres = undefined;
    await Promise.allSettled(servers.map(async (server) => (await server)?.close()));
    rmSync(join(this.#dir, "data"), { recursive: true, force: true });
  }

  async close(): Promise<void> {
    await Promise.allSettled([this.clear(), this.#kafka?.then((it) => it.remove())]);
    rmSync(this.#dir, { recursive: true, force: true });
  }

  #compile(version: Version): Promise<unknown> {
    return build({
      entryPoints: [join(ROOT, "bench/sides/main.ts")],
      outdir: join(this.#dir, version),
      bundle: true,
      splitting: true,
      format: "esm",
      platform: "node",
      packages: "external",
      // The project's own tsconfig would resolve "postroom" to src/.
      tsconfigRaw: {},
      plugins: version === "current" ? [fromDist] : [fromDist, fromRelease],
    });
  }
}
