import pg from "pg";
import { type Figure, race } from "../figure.js";
import type { Lab } from "../lab.js";
import type { Result } from "../sides/workload.js";
import { type Contender, contender, draining, type Load } from "./draining.js";

const ROUNDS = 3;
const OPEN_MS = 60_000;

function batchingGraphile(lab: Lab): Contender {
  return {
    ...contender(lab, "graphile"),
    work: (order) => lab.run("graphile", "work", { ...order, isBatching: true }),
  };
}

export async function postgres(lab: Lab): Promise<Figure[]> {
  const trial = (side: Contender, load: Load): (() => Promise<Result>) =>
    draining(lab, "postgres", side, load);
  const [postroom, graphile] = [contender(lab, "postroom"), contender(lab, "graphile")];
  const keyed = { keys: 1000, concurrency: 256 };
  const all = await lab.interleave(ROUNDS, {
    graphile: trial(graphile, { backlog: 8000, concurrency: 32 }),
    ours32: trial(postroom, { backlog: 80_000, concurrency: 32 }),
    bullmq: trial(contender(lab, "bullmq"), { backlog: 5000, concurrency: 100 }),
    ours100: trial(postroom, { backlog: 120_000, concurrency: 100 }),
    batching: trial(batchingGraphile(lab), { backlog: 60_000, concurrency: 256 }),
    pgBoss: trial(contender(lab, "pgBoss"), { backlog: 20_000, concurrency: 256 }),
    ours256: trial(postroom, { backlog: 150_000, concurrency: 256 }),
    keyed: trial(postroom, { ...keyed, backlog: 80_000 }),
    slow: trial(postroom, { ...keyed, backlog: 60_000, delay: 5 }),
    named: trial(graphile, { ...keyed, backlog: 3000, delay: 5 }),
  });
  return [
    race("PostgreSQL, concurrency 32", all.ours32, "graphile-worker", all.graphile, 5),
    race("PostgreSQL, concurrency 100", all.ours100, "BullMQ on PostgreSQL", all.bullmq, 10),
    race("PostgreSQL, concurrency 256", all.ours256, "graphile-worker, batching", all.batching, 1.5),
    race("PostgreSQL, concurrency 256", all.ours256, "pg-boss, batch handlers", all.pgBoss, 1),
    race("PostgreSQL, 1,000 keys", all.keyed, "itself without keys", all.ours256, 0.25),
    race("PostgreSQL, 1,000 keys, 5 ms handler", all.slow, "graphile-worker, named queues", all.named, 20),
  ];
}

/** A transaction that stays open keeps VACUUM from removing any row that is deleted meanwhile. */
export async function besideOpenTransaction(lab: Lab): Promise<Figure[]> {
  const endure = (side: Contender, backlog: number, keys?: number) => async (): Promise<[Result, Result]> => {
    const order = { ...(await lab.place("postgres")), keys, concurrency: 256, patience: lab.patience };
    const count = lab.size(backlog);
    const fillAndWork = async (): Promise<Result> => {
      await side.fill({ ...order, first: 0, count });
      return side.work({ ...order, sent: count, take: count });
    };
    const first = await fillAndWork();
    const idler = new pg.Client(order.url);
    await idler.connect();
    try {
      await idler.query("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT pg_current_xact_id()");
      for (const end = performance.now() + lab.size(OPEN_MS); performance.now() < end;) await fillAndWork();
      return [first, await fillAndWork()];
    } finally {
      await idler.end();
    }
  };
  const { plain, keyed, graphile } = await lab.interleave(1, {
    plain: endure(contender(lab, "postroom"), 100_000),
    keyed: endure(contender(lab, "postroom"), 60_000, 1000),
    graphile: endure(batchingGraphile(lab), 40_000),
  });
  const kept = (label: string, rounds: [Result, Result][], atLeast?: number): Figure => {
    const [before, after] = [rounds.map(([first]) => first), rounds.map(([, last]) => last)];
    return race(label, after, "itself before", before, atLeast);
  };
  return [
    kept("PostgreSQL, a transaction open for 60 s", plain, 0.6),
    kept("The same with 1,000 keys", keyed, 0.6),
    kept("The same for graphile-worker, batching", graphile),
  ];
}
