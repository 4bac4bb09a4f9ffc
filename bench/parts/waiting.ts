// Steps that wait: for a throttle, or for a batch to fill.
import { type Figure, race, rates, ratios } from "../figure.js";
import type { Lab, Transport } from "../lab.js";
import type { Result, Work } from "../sides/workload.js";
import { contender, draining } from "./draining.js";

async function filled(lab: Lab, transport: Transport, count: number): Promise<Work> {
  const place = await lab.place(transport);
  await lab.run("postroom", "fill", { ...place, first: 0, count });
  return { ...place, sent: count, take: count, patience: lab.patience };
}

export async function throttles(lab: Lab, transport: Transport): Promise<Figure[]> {
  const backlog = (max: number) => async (): Promise<Result & { handBacks: number }> =>
    lab.run("throttles", "backlog", { ...(await filled(lab, transport, max * 8)), max });
  const { slow, fast } = await lab.interleave(1, { slow: backlog(10), fast: backlog(lab.size(1000)) });
  const ofLimit = (label: string, results: Result[], max: number): Figure => {
    return { label, unit: "×", values: rates(results).map((rate) => rate / max), target: { atLeast: 0.9 } };
  };
  const handBacks = fast.map((result) => result.handBacks);
  const figures: Figure[] = [
    ofLimit("Rate ÷ a limit of 10 a second", slow, 10),
    ofLimit("Rate ÷ a limit of 1,000 a second", fast, lab.size(1000)),
    { label: "Hand-backs of each message", unit: "×", values: handBacks, target: { atMost: 2 } },
  ];
  // Kafka reads only so far ahead of a partition's oldest unsettled record.
  if (transport === "kafka") return figures;
  const count = transport === "bullmq" ? 20_000 : 100_000;
  const { past, plain } = await lab.interleave(1, {
    past: async () => lab.run("throttles", "pastOneTenant", await filled(lab, transport, lab.size(count))),
    plain: draining(lab, transport, contender(lab, "postroom"), { backlog: count }),
  });
  const values = ratios(rates(past), rates(plain));
  return [...figures, { label: "Reading past a throttled tenant ÷ handling", unit: "×", values }];
}

export async function throttleKeys(lab: Lab): Promise<Figure[]> {
  const order = { ...(await filled(lab, "sqlite", lab.size(1_000_000))), concurrency: 256 };
  const { rate, peakMB } = await lab.run("throttles", "manyKeys", order);
  return [
    { label: "Rate with 1,000,000 throttle keys", unit: "/s", values: [rate] },
    { label: "Peak memory with 1,000,000 throttle keys", unit: "MB", values: [peakMB] },
  ];
}

export async function batches(lab: Lab): Promise<Figure[]> {
  const inserting = (inserts: "single" | "bulk" | "none", count: number) => async (): Promise<Result> => {
    const order = await filled(lab, "sqlite", lab.size(count));
    return lab.run("inserts", "work", { ...order, inserts, database: (await lab.place("postgres")).url });
  };
  const { bulk, single, none } = await lab.interleave(3, {
    single: inserting("single", 10_000),
    bulk: inserting("bulk", 100_000),
    none: inserting("none", 100_000),
  });
  return [
    race("Inserts in batches of 500", bulk, "one insert a message", single, 10),
    race("Inserts in batches of 500", bulk, "batches that insert nothing", none),
  ];
}
