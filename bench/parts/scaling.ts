import { type Figure, rates, ratios } from "../figure.js";
import type { Lab, Transport } from "../lab.js";
import type { Result } from "../sides/workload.js";
import { contender, draining, type Load } from "./draining.js";

const TIMED = { sqlite: 50_000, postgres: 50_000, bullmq: 10_000, kafka: 60_000 };
/** About five seconds of work, which is long enough for the heap to reach its steady size. */
const WEIGHED = { sqlite: 400_000, postgres: 200_000, bullmq: 50_000, kafka: 400_000 };

/** Each trial times the same number of messages from the head of its backlog, so that all are as warm. */
export async function scaling(lab: Lab, transport: Transport): Promise<Figure[]> {
  const load = { backlog: 100_000, take: TIMED[transport], types: 100, keys: 1000, concurrency: 256 };
  const trial = (changes: Partial<Load>): ReturnType<typeof draining> =>
    draining(lab, transport, contender(lab, "postroom"), { ...load, ...changes });
  const [usual, deep] = [trial({}), trial({ backlog: 1_000_000 })];
  const { base, modest, backlog, types, keys } = await lab.interleave(1, {
    modest: () => usual({ concurrency: undefined }),
    backlog: deep,
    base: usual,
    types: trial({ types: 1000 }),
    keys: trial({ keys: 10_000 }),
  });
  const { peakMB } = await deep({ take: WEIGHED[transport] });
  const relative = (label: string, results: Result[]): Figure => {
    return { label, unit: "×", values: ratios(rates(results), rates(base)) };
  };
  return [
    { label: "Default concurrency, 32", unit: "/s", values: rates(modest) },
    { label: "Concurrency 256", unit: "/s", values: rates(base) },
    {
      ...relative("… with 1,000,000 waiting", backlog),
      ...(transport === "postgres" && { target: { atLeast: 0.8 } }),
    },
    relative("… with 1,000 types", types),
    relative("… with 10,000 keys", keys),
    { label: "Peak memory with 1,000,000 waiting", unit: "MB", values: [peakMB], target: { atMost: 200 } },
  ];
}
