import type { Letter, Reason } from "../records/letter.js";
import { maskLetter } from "../redaction/letter.js";

/** The letters that failed the same way. */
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
}

interface Group {
  readonly sample: Pick<CauseSummary, "reason" | "step" | "error">;
  readonly types: Set<string>;
  count: number;
  firstAt: string;
  lastAt: string;
}

/** Counts letters by cause, and keeps none of them. */
export class Tally {
  readonly #groups = new Map<string, Group>();

  add(letter: Letter): void {
    const { cause, reason, step, type, failedAt } = letter;
    let group = this.#groups.get(cause);
    if (group === undefined) {
      const sample = { reason, step, error: maskLetter(letter).error.message };
      group = { sample, types: new Set(), count: 0, firstAt: failedAt, lastAt: failedAt };
      this.#groups.set(cause, group);
    }
    group.count++;
    if (type !== null) group.types.add(type);
    if (failedAt < group.firstAt) group.firstAt = failedAt;
    if (failedAt > group.lastAt) group.lastAt = failedAt;
  }

  /** Largest first. */
  causes(): CauseSummary[] {
    return Array.from(this.#groups, ([cause, { sample, types, count, firstAt, lastAt }]) => {
      const { reason, step, error } = sample;
      return { cause, reason, count, types: [...types].sort(), step, error, firstAt, lastAt };
    }).sort((a, b) => b.count - a.count);
  }
}
