import { type Figure, rates, ratios } from "../figure.js";
import type { Lab, Transport } from "../lab.js";
import type { Result } from "../sides/workload.js";

export async function unique(lab: Lab, transport: Transport): Promise<Figure[]> {
  // There a unique send goes to PostgreSQL and a plain one to Kafka, so their ratio says nothing about `unique`.
  if (transport === "kafka") return [];
  const trial = (count: number, atOnce: number, unique?: number) => async (): Promise<Result> => {
    const order = { ...(await lab.place(transport)), first: 0, count: lab.size(count) };
    return lab.run("postroom", "sendWithIds", { ...order, atOnce, unique });
  };
  const { many, manyOnce, single, singleOnce } = await lab.interleave(3, {
    many: trial(30_000, 500),
    manyOnce: trial(30_000, 500, 86_400_000),
    single: trial(1500, 1),
    singleOnce: trial(1500, 1, 86_400_000),
  });
  const beside = (label: string, ours: Result[], plain: Result[]): Figure[] => [
    { label: `Unique sends, ${label}`, unit: "/s", values: rates(ours) },
    {
      label: `… beside plain sends, ${label}`,
      unit: "×",
      values: ratios(rates(ours), rates(plain)),
      target: { atLeast: 0.7 },
    },
  ];
  return [...beside("500 at a time", manyOnce, many), ...beside("one at a time", singleOnce, single)];
}
