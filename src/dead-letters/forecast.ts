import type { Letter, Reason } from "../records/letter.js";
import { maskLetter } from "../redaction/letter.js";
import { errorPattern } from "./error-pattern.js";

/** The dry-run result for the selected dead letters of one cause, under the current definitions. */
export interface CauseForecast {
  readonly cause: string;
  readonly reason: Reason;
  /** The original error of the first dead letter with this cause, masked. */
  readonly error: string;
  readonly wouldPass: number;
  readonly wouldFail: number;
  /** How they would fail now, largest first. `id` is one such dead letter. */
  readonly failures: readonly { reason: Reason; error: string; count: number; id: string }[];
}

interface Group {
  readonly reason: Reason;
  readonly error: string;
  wouldPass: number;
  readonly failures: Map<string, CauseForecast["failures"][number]>;
}

/** Counts dry-run results by cause, without keeping the dead letters in memory. */
export class Forecast {
  readonly #groups = new Map<string, Group>();

  /**
   * `failure` is the new dead letter that would result, the reason why the edit failed, or undefined for a
   * pass.
   */
  add(letter: Letter, failure: Letter | string | undefined): void {
    let group = this.#groups.get(letter.cause);
    if (group === undefined) {
      group = {
        reason: letter.reason,
        error: maskLetter(letter).error.message,
        wouldPass: 0,
        failures: new Map(),
      };
      this.#groups.set(letter.cause, group);
    }
    if (failure === undefined) {
      group.wouldPass++;
      return;
    }
    // A transform's error may quote an id, which must not make each dead letter a kind of its own.
    const kind = typeof failure === "string" ? errorPattern(failure, new Set()) : failure.cause;
    const known = group.failures.get(kind);
    if (known) known.count++;
    else if (typeof failure === "string") {
      group.failures.set(kind, { reason: letter.reason, error: failure, count: 1, id: letter.id });
    } else {
      const error = maskLetter(failure).error.message;
      group.failures.set(kind, { reason: failure.reason, error, count: 1, id: letter.id });
    }
  }

  /** Largest first. */
  causes(): CauseForecast[] {
    return Array.from(this.#groups, ([cause, { reason, error, wouldPass, failures: kinds }]) => {
      const failures = [...kinds.values()].sort((a, b) => b.count - a.count);
      const wouldFail = failures.reduce((sum, { count }) => sum + count, 0);
      return { cause, reason, error, wouldPass, wouldFail, failures };
    }).sort((a, b) => b.wouldPass + b.wouldFail - a.wouldPass - a.wouldFail);
  }
}
