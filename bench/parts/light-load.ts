import { type Figure, quantile } from "../figure.js";
import type { Lab, Transport } from "../lab.js";

export async function lightLoad(lab: Lab, transport: Transport): Promise<Figure[]> {
  const place = await lab.place(transport);
  const startUp = async (): Promise<number> => {
    await lab.run("postroom", "fill", { ...place, first: 0, count: 1 });
    return lab.run("lightLoad", "startUp", place);
  };
  // The first worker of a queue makes its tables or topics.
  await startUp();
  const { starts } = await lab.interleave(1, { starts: startUp });
  // Where idle CPU has a target, each of the five windows is long enough to hold a heartbeat.
  const idle = lab.size(transport === "sqlite" ? 35_000 : 5000);
  const trickle = { count: lab.size(500), gap: 10, patience: lab.patience, idle };
  const { latencies, idleCpuPercent, idleMB } = await lab.run("lightLoad", "listen", {
    ...place,
    ...trickle,
  });
  return [
    {
      label: "Send to handler, median",
      unit: "ms",
      values: [quantile(latencies, 0.5)],
      ...(transport === "sqlite" && { target: { atMost: 3 } }),
      ...(transport === "postgres" && { target: { atMost: 10 } }),
    },
    { label: "Send to handler, 99th percentile", unit: "ms", values: [quantile(latencies, 0.99)] },
    { label: "Launch to first message handled", unit: "ms", values: starts },
    {
      label: "Idle CPU, of one core",
      unit: "%",
      values: idleCpuPercent,
      ...(transport === "sqlite" && { target: { atMost: 0.5 } }),
    },
    { label: "Idle memory", unit: "MB", values: [idleMB] },
  ];
}
