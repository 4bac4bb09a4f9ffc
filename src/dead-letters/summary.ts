import type { Letter, Reason } from "../records/letter.js";
import { maskLetter } from "../redaction/letter.js";
import { type Variant, Variants } from "./variants.js";

/** The dead letters that failed the same way. */
export interface CauseSummary {
  readonly cause: string;
  readonly reason: Reason;
  readonly count: number;
  /** The types that they name, in alphabetical order. */
  readonly types: readonly string[];
  readonly step: string | null;
  /** The error message of the first of them, masked. */
  readonly error: string;
  readonly firstAt: string;
  readonly lastAt: string;
  /** Up to five of the commonest wordings of the error, commonest first. */
  readonly variants: readonly Variant[];
}

/** `variants` is optional only so that a fake written for 1.0.0 still compiles. */
export type SummaryOfAnyRelease = Omit<CauseSummary, "variants"> & Partial<Pick<CauseSummary, "variants">>;

interface Group {
  readonly sample: Pick<CauseSummary, "reason" | "step" | "error">;
  readonly types: Set<string>;
  readonly variants: Variants;
  /** Caches the last error and its masked form, because masking is expensive and errors repeat. */
  last: { readonly stored: string; readonly masked: string };
  count: number;
  firstAt: string;
  lastAt: string;
}

/** Counts dead letters by cause, without keeping them in memory. */
export class CauseCounter {
  readonly #groups = new Map<string, Group>();

  add(letter: Letter): void {
    const { cause, reason, step, type, failedAt } = letter;
    let group = this.#groups.get(cause);
    if (group === undefined) {
      const last = wordingOf(letter);
      const sample = { reason, step, error: last.masked };
      group = {
        sample,
        types: new Set(),
        variants: new Variants(),
        last,
        count: 0,
        firstAt: failedAt,
        lastAt: failedAt,
      };
      this.#groups.set(cause, group);
    }
    if (letter.error.message !== group.last.stored) group.last = wordingOf(letter);
    group.variants.add(group.last.masked);
    group.count++;
    if (type !== null) group.types.add(type);
    if (failedAt < group.firstAt) group.firstAt = failedAt;
    if (failedAt > group.lastAt) group.lastAt = failedAt;
  }

  /** Largest first. */
  causes(): CauseSummary[] {
    return Array.from(this.#groups, ([cause, { sample, types, variants, count, firstAt, lastAt }]) => {
      const { reason, step, error } = sample;
      return {
        cause,
        reason,
        count,
        types: [...types].sort(),
        step,
        error,
        firstAt,
        lastAt,
        variants: variants.top(),
      };
    }).sort((a, b) => b.count - a.count);
  }
}

function wordingOf(letter: Letter): Group["last"] {
  const stored = letter.error.message;
  if (!letter.redact?.length) return { stored, masked: stored };
  const brief = { ...letter, error: { ...letter.error, stack: "" }, failures: [], issues: [] };
  return { stored, masked: maskLetter(brief).error.message };
}
