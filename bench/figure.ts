import type { Result } from "./sides/workload.js";

export type Target = { readonly atLeast: number } | { readonly atMost: number };

/** One measured thing, with a value for each round. Plain JSON. */
export interface Figure {
  readonly label: string;
  readonly unit: "×" | "/s" | "s" | "ms" | "MB" | "%";
  readonly values: readonly number[];
  readonly target?: Target;
  /** For a ratio to a peer: its name, and the two rates of each round. */
  readonly race?: { readonly beside: string; readonly ours: number[]; readonly theirs: number[] };
}

export function quantile(values: readonly number[], share: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  const at = (sorted.length - 1) * share;
  return ((sorted[Math.floor(at)] ?? NaN) + (sorted[Math.ceil(at)] ?? NaN)) / 2;
}

export const median = (values: readonly number[]): number => quantile(values, 0.5);

export const rates = (results: readonly Result[]): number[] => results.map(({ rate }) => rate);

/** The ratio for each round, since two consecutive runs have the most similar conditions. */
export function ratios(ours: readonly number[], theirs: readonly number[]): number[] {
  return ours.map((value, round) => value / (theirs[round] ?? NaN));
}

export function race(
  label: string,
  ours: Result[],
  beside: string,
  theirs: Result[],
  atLeast?: number,
): Figure {
  const both = { ours: rates(ours), theirs: rates(theirs) };
  const values = ratios(both.ours, both.theirs);
  return { label, unit: "×", values, race: { beside, ...both }, ...(atLeast && { target: { atLeast } }) };
}

export function isMet({ values, target }: Figure): boolean {
  if (!target) return true;
  return "atLeast" in target ? median(values) >= target.atLeast : median(values) <= target.atMost;
}

/** Three digits at most: the rest is noise. */
export function digits(value: number): string {
  const precision = value < 1 ? { maximumFractionDigits: 2 } : { maximumSignificantDigits: 3 };
  return value.toLocaleString("en-US", precision);
}

export function withUnit(value: number, unit: Figure["unit"]): string {
  return `${digits(value)}${/^\w/.test(unit) ? " " : ""}${unit}`;
}

/** The median, then the lowest and the highest round. */
export function spread({ values, unit }: Figure): string {
  const range = values.length > 1 ? ` (${digits(Math.min(...values))}–${digits(Math.max(...values))})` : "";
  return withUnit(median(values), unit) + range;
}

export function targetText({ target, unit }: Figure): string {
  if (!target) return "";
  return "atLeast" in target ? `≥ ${withUnit(target.atLeast, unit)}` : `≤ ${withUnit(target.atMost, unit)}`;
}
