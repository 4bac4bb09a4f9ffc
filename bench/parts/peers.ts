import { type Figure, race } from "../figure.js";
import type { Lab } from "../lab.js";
import type { Result } from "../sides/workload.js";
import { type Contender, contender, draining } from "./draining.js";

const ROUNDS = 3;

export async function dispatch(lab: Lab): Promise<Figure[]> {
  const order = { count: lab.size(350_000), types: 100 };
  const { bare, sync, async } = await lab.interleave(ROUNDS, {
    sync: () => lab.run("dispatch", "postroom", order),
    bare: () => lab.run("dispatch", "bare", order),
    async: () => lab.run("dispatch", "postroom", { ...order, isAsync: true }),
  });
  return [
    race("Dispatch alone: 100 types, a chain of 5", sync, "JSON.parse and the schema", bare, 0.6),
    race("Dispatch alone, async handler", async, "JSON.parse and the schema", bare, 0.5),
  ];
}

export async function sqlite(lab: Lab): Promise<Figure[]> {
  const postroom = contender(lab, "postroom");
  const load = { backlog: 200_000, concurrency: 256 };
  const { plainjob, ours, keyed } = await lab.interleave(ROUNDS, {
    plainjob: draining(lab, "sqlite", contender(lab, "plainjob"), { backlog: 15_000 }),
    ours: draining(lab, "sqlite", postroom, load),
    keyed: draining(lab, "sqlite", postroom, { ...load, keys: 1000 }),
  });
  return [
    race("SQLite, concurrency 256", ours, "plainjob", plainjob, 10),
    race("SQLite, 1,000 keys", keyed, "itself without keys", ours, 0.6),
  ];
}

export async function bullmq(lab: Lab): Promise<Figure[]> {
  const postroom = contender(lab, "postroom");
  const plain = { backlog: 18_000, concurrency: 100 };
  const keyed = { backlog: 12_000, concurrency: 100, keys: 1000, delay: 5 };
  const results = await lab.interleave(ROUNDS, {
    ours: draining(lab, "bullmq", postroom, plain),
    bare: draining(lab, "bullmq", contender(lab, "bullmq"), plain),
    keyed: draining(lab, "bullmq", postroom, keyed),
    groupmq: draining(lab, "bullmq", contender(lab, "groupmq"), keyed),
  });
  return [
    race("BullMQ, concurrency 100", results.ours, "a bare BullMQ Worker", results.bare, 1),
    race("BullMQ, 1,000 keys, 5 ms handler", results.keyed, "groupmq", results.groupmq, 0.9),
  ];
}

/** The same program, which uses no newer feature, on this build and on 1.0.0. */
export async function previousRelease(lab: Lab): Promise<Figure[]> {
  const released: Contender = {
    fill: (order) => lab.run("postroom", "fill", order, "1.0.0"),
    work: (order) => lab.run("postroom", "work", order, "1.0.0"),
  };
  const loads = [
    ["SQLite, concurrency 256", "sqlite", { backlog: 200_000, concurrency: 256 }],
    ["BullMQ, concurrency 100", "bullmq", { backlog: 18_000, concurrency: 100 }],
    ["Kafka, 1,000 keys, empty handler", "kafka", { backlog: 250_000, keys: 1000, concurrency: 256 }],
  ] as const;
  const figures: Figure[] = [];
  for (const [label, transport, load] of loads) {
    const { ours, theirs } = await lab.interleave(ROUNDS, {
      ours: draining(lab, transport, contender(lab, "postroom"), load),
      theirs: draining(lab, transport, released, load),
    });
    figures.push(race(label, ours, "postroom 1.0.0", theirs));
  }
  return figures;
}

export async function rules(lab: Lab): Promise<Figure[]> {
  const withRules = (count: number): (() => Promise<Result>) => {
    const side: Contender = {
      fill: (order) => lab.run("postroom", "fill", { ...order, accounts: count / 2 }),
      work: (order) => lab.run("rules", "postroom", { ...order, rules: count }),
    };
    return draining(lab, "sqlite", side, { backlog: 60_000 });
  };
  const { few, many, mingo } = await lab.interleave(ROUNDS, {
    few: withRules(100),
    many: withRules(10_000),
    mingo: () => lab.run("rules", "mingo", { rules: 10_000, count: lab.size(100) }),
  });
  return [
    race("10,000 rules, through SQLite", many, "a bare mingo loop", mingo, 100),
    race("10,000 rules, through SQLite", many, "itself with 100 rules", few, 0.7),
  ];
}
