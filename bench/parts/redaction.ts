import { type Figure, ratios } from "../figure.js";
import type { Lab } from "../lab.js";
import type { Costs } from "../sides/redaction.js";

/** The large payloads have about 6 MB. */
export async function redaction(lab: Lab): Promise<Figure[]> {
  const trial = (rows: number, shape: "people" | "numbers", redact: string[]) => (): Promise<Costs> =>
    lab.run("redaction", "costs", { rows: lab.size(rows), shape, redact });
  const { small, large, numbers } = await lab.interleave(1, {
    small: trial(10_000, "people", ["rows.email"]),
    large: trial(100_000, "people", ["rows.email"]),
    numbers: trial(750_000, "numbers", []),
  });
  const of = (rounds: Costs[], work: keyof Costs): number[] => rounds.map((costs) => costs[work]);
  const growth = (label: string, work: keyof Costs): Figure => {
    const values = ratios(of(large, work), of(small, work));
    return { label: `10× the payload: ${label}`, unit: "×", values, target: { atMost: 15 } };
  };
  const besideParsing = (label: string, rounds: Costs[]): Figure => {
    const values = ratios(of(rounds, "failure"), of(rounds, "parse"));
    return { label: `Logging a failure ÷ parsing: ${label}`, unit: "×", values, target: { atMost: 3 } };
  };
  return [
    growth("logging a failure", "failure"),
    growth("logging it with ctx.log", "log"),
    growth("masking a dead letter", "letter"),
    growth("editing a masked one", "edit"),
    besideParsing("redacted rows", large),
    besideParsing("numbers", numbers),
  ];
}
