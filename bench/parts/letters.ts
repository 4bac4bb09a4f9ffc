import { type Figure, median, rates, ratios } from "../figure.js";
import type { Lab, Transport } from "../lab.js";
import type { Result } from "../sides/workload.js";

interface Pile {
  readonly summary: Result;
  readonly replay: Result;
}

export async function letters(lab: Lab, transport: Transport): Promise<Figure[]> {
  const count = lab.size(100_000);
  const pile = async (size: number, padding = 0): Promise<Pile> => {
    const order = { ...(await lab.place(transport)), count: size };
    await lab.run("letters", "fill", { ...order, padding });
    return {
      summary: await lab.run("letters", "summary", order),
      replay: await lab.run("letters", "replay", order),
    };
  };
  const send = async (): Promise<Result> =>
    lab.run("postroom", "sendMany", { ...(await lab.place(transport)), first: 0, count });
  const results = await lab.interleave<"tenth" | "whole" | "sent", Pile | Result>(1, {
    tenth: () => pile(Math.ceil(count / 10)),
    whole: () => pile(count),
    sent: send,
  });
  const { tenth, whole, sent } = results as { tenth: Pile[]; whole: Pile[]; sent: Result[] };
  const heavy = await pile(count, 1800);

  const seconds = (piles: Pile[], of: keyof Pile): number[] =>
    piles.map((it) => it[of].handled / it[of].rate);
  const growth = (of: keyof Pile): Figure => ({
    label: `Time of ${of}, beside 10,000 dead letters`,
    unit: "×",
    values: ratios(seconds(whole, of), seconds(tenth, of)),
    target: { atMost: 10 },
  });
  const weight = (of: keyof Pile): Figure[] => {
    const usual = whole.map((it) => it[of].peakMB);
    const values = [heavy[of].peakMB / median(usual)];
    return [
      { label: `Peak memory of ${of}`, unit: "MB", values: usual },
      { label: `… of ${of}, with bodies 10 times as large`, unit: "×", values, target: { atMost: 1.25 } },
    ];
  };
  const replayed = rates(whole.map(({ replay }) => replay));
  return [
    { label: "Time of summary", unit: "s", values: seconds(whole, "summary"), target: { atMost: 10 } },
    growth("summary"),
    { label: "Unpaced replay", unit: "/s", values: replayed },
    { label: "Bulk send", unit: "/s", values: rates(sent) },
    {
      label: "Replay beside bulk send",
      unit: "×",
      values: ratios(replayed, rates(sent)),
      target: { atLeast: 0.5 },
    },
    growth("replay"),
    ...weight("summary"),
    ...weight("replay"),
  ];
}
