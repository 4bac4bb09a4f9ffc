import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { pino } from "pino";
import { createPostroom } from "postroom";
import { sql } from "../../test/brokers/postgres.js";
import { until } from "../../test/support/wait.js";
import { type Broker, startBroker, type Transport } from "../brokers.js";
import { untilEmpty } from "../drill.js";
import { CLI, Fleet, workerCommand } from "../fleet.js";
import { type Random, seeded } from "../random.js";
import { type Audit, audit, openBooks } from "./books.js";

export interface BankPlan {
  readonly transport: Transport;
  readonly seed: number;
  readonly transfers: number;
  /** How many times each kind of failure is injected. */
  readonly passes: number;
  readonly lease: number;
  /** False sends and runs the same code without `transaction`. */
  readonly transaction: boolean;
}

const TELLER = fileURLToPath(new URL("teller.mjs", import.meta.url));
const [WORKERS, TELLERS, RELAY] = [[0, 1], [2, 3], 4];
/** Longer than the silence after which PostgreSQL ends a frozen transaction. */
const FROZEN_MS = 6000;
const PATIENCE = 600_000;

/**
 * Runs the transfers while it injects failures, and audits the tables. `complaints` are problems that the audit
 * cannot see.
 */
export async function runBank(
  plan: BankPlan,
  dir: string,
  report: (line: string) => void,
): Promise<Audit & { readonly complaints: string[] }> {
  const hasOutbox = plan.transport !== "postgres";
  const postgres = await startBroker("postgres", dir, 1);
  const broker = hasOutbox ? await startBroker(plan.transport, dir, 1) : postgres;
  const [[books], [url]] = [postgres.urls, broker.urls];
  await openBooks(books);
  // A step whose connection is lost spends an attempt, so it gets enough of them for a restart.
  const options = { lease: plan.lease, concurrency: 16, retry: { attempts: 50, delay: 100, maxDelay: 1000 } };
  writeFileSync(join(dir, "postroom.config.mjs"), `export default ${JSON.stringify(options)};\n`);
  Object.assign(process.env, {
    BANK_URL: books,
    BANK_TRANSACTION: plan.transaction ? "on" : "off",
    POSTROOM_OUTBOX_URL: hasOutbox ? books : "",
  });
  const room = createPostroom({ url, logger: pino({ level: "silent" }) });
  const fleet = new Fleet(dir, [
    ...WORKERS.map(() => workerCommand(url, new URL("handlers", import.meta.url))),
    ...TELLERS.map((_, at) => [TELLER, url, ...[plan.seed, at, TELLERS.length].map(String)]),
    ...(hasOutbox ? [[CLI, "relay", "--url", url]] : []),
  ]);
  const count = async (table: string): Promise<number> =>
    (await sql(books, `SELECT count(*)::int FROM ${table}`))[0].count;
  try {
    const random = seeded(plan.seed, "failures");
    const kinds = failures(plan, { fleet, postgres, broker }, random);
    const rounds = Array.from({ length: plan.passes }).flatMap(() => shuffled(kinds, random));
    for (const [round, strike] of rounds.entries()) {
      const [from, upTo] = [round, round + 1].map((done) =>
        Math.round((plan.transfers * done) / rounds.length),
      );
      const posted = await count("entries");
      await sql(books, "UPDATE plan SET allowed = $1", [upTo]);
      // Inject the failure while transfers are being both requested and posted.
      const isBusy = async () => (await count("entries")) > posted && (await count("transfers")) > from;
      await until("the bank is busy", isBusy, PATIENCE);
      report(`${round + 1}/${rounds.length}: ${await strike()}`);
      await until("the round's transfers are in", async () => (await count("transfers")) >= upTo, PATIENCE);
    }
    // The broker and the outbox are not read at one instant, so a message that moves between them can be missed.
    // Repeat until no new entries appear.
    let left = 0;
    for (let posted = -1; left === 0 && posted < (posted = await count("entries")); await sleep(500)) {
      left = await untilEmpty(room);
    }
    const { dead } = await room.status();
    await fleet.stop();
    const complaints = [...fleet.complaints];
    if (left > 0) complaints.push(`The queue is stuck with ${left} messages.`);
    if (dead > 0) complaints.push(`${dead} messages became dead letters.`);
    return { ...(await audit(books)), complaints };
  } finally {
    await fleet.stop();
    await room.close();
    await Promise.all([...new Set([broker, postgres])].map((server) => server.close()));
  }
}

/** Each function injects one failure, and resolves with a description once it is over. */
function failures(
  { lease }: BankPlan,
  { fleet, postgres, broker }: { fleet: Fleet; postgres: Broker; broker: Broker },
  random: Random,
): (() => Promise<string>)[] {
  const oneOf = <T>(choices: readonly T[]): T => choices[random.between(0, choices.length - 1)];
  const relays = broker === postgres ? [] : [RELAY];
  const kill = (what: string, slots: () => number[]) => async () => {
    await Promise.all(slots().map((slot) => fleet.signal(slot, "SIGKILL")));
    return `SIGKILL to ${what}`;
  };
  const restart = (name: string, server: Broker) => async () => {
    const signal = oneOf(["SIGKILL", "SIGKILL", "SIGTERM"] as const);
    await server.restart?.(signal);
    return `restarted ${name} with ${signal}`;
  };
  const freeze = async () => {
    const ms = Math.max(lease, FROZEN_MS) + random.between(0, 1000);
    await Promise.all([oneOf(WORKERS), oneOf(TELLERS), ...relays].map((slot) => fleet.freeze(slot, ms)));
    return `froze a worker, a teller${relays.length > 0 ? " and the relay" : ""} for ${ms} ms`;
  };
  return [
    kill("a worker", () => [oneOf(WORKERS)]),
    kill(relays.length > 0 ? "the tellers and the relay" : "the tellers", () => [...TELLERS, ...relays]),
    freeze,
    restart("PostgreSQL", postgres),
    broker.restart && broker !== postgres
      ? restart("the broker", broker)
      : kill("every worker", () => WORKERS),
  ];
}

function shuffled<T>(items: readonly T[], random: Random): T[] {
  const left = [...items];
  return items.flatMap(() => left.splice(random.between(0, left.length - 1), 1));
}
