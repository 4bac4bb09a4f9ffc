import { type Figure, median, race } from "../figure.js";
import type { Lab, Transport } from "../lab.js";
import type { Application } from "../sides/outbox.js";
import type { Result } from "../sides/workload.js";

const ROUNDS = 3;

export async function outbox(lab: Lab, transport: Transport): Promise<Figure[]> {
  const application = async (count: number): Promise<Application> => {
    const place = await lab.place(transport);
    const database = transport === "postgres" ? place.url : (await lab.place("postgres")).url;
    return { ...place, database, count: lab.size(count), patience: lab.patience };
  };
  const commits = (second: "send" | "insert") => async (): Promise<Result> =>
    lab.run("outbox", "commits", { ...(await application(15_000)), second });
  const steps = (marks: "inbox" | "by hand") => async (): Promise<Result> => {
    const order = await application(15_000);
    await lab.run("postroom", "fill", { ...order, first: 0 });
    return lab.run("outbox", "steps", { ...order, marks });
  };
  const relay = (count: number) => async (): Promise<Result> => {
    const order = await application(count);
    await lab.run("outbox", "fill", order);
    return lab.run("outbox", "relay", order);
  };

  const { inserts, sends, byHand, inbox } = await lab.interleave(ROUNDS, {
    inserts: commits("insert"),
    sends: commits("send"),
    byHand: steps("by hand"),
    inbox: steps("inbox"),
  });
  const latencies = await lab.run("outbox", "latencies", await application(200));
  const figures: Figure[] = [
    race("An insert and a send ÷ two inserts", sends, "two inserts", inserts, 0.7),
    race("A step with transaction ÷ one by hand", inbox, "by hand", byHand, 0.7),
    { label: "Commit to handler, median", unit: "ms", values: [median(latencies)], target: { atMost: 20 } },
  ];
  // A send to a PostgreSQL queue needs no relay.
  if (transport === "postgres") return figures;

  const { direct, relayed } = await lab.interleave(ROUNDS, {
    direct: async () => lab.run("postroom", "sendMany", { ...(await application(150_000)), first: 0 }),
    relayed: relay(150_000),
  });
  const peak = (label: string, results: Result[]): Figure => ({
    label,
    unit: "MB",
    values: results.map(({ peakMB }) => peakMB),
  });
  figures.push(
    race("The relay ÷ sendMany", relayed, "sendMany", direct, 0.5),
    peak("The relay's memory, 150,000 rows", relayed),
  );
  if (transport === "sqlite")
    figures.push(peak("The relay's memory, a million rows", [await relay(1_000_000)()]));
  return figures;
}
