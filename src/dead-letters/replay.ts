import { setImmediate as nextTurn } from "node:timers/promises";
import { DAMAGED_CAUSE, type Letter } from "../records/letter.js";
import type { QueueRecord } from "../records/record.js";
import type { LetterStore } from "../transports/contract.js";
import { applyEdit, type Edit, editOf, UnfitEdit } from "./edit.js";
import { type FixedSelection, fixSelection } from "./fix-selection.js";
import { Forecast } from "./forecast.js";
import type { DryRunResult, ReplayOptions, ReplayResult } from "./options.js";
import { Pace } from "./pace.js";
import { recordOf } from "./record-of.js";
import type { Selector } from "./selection.js";
import type { LetterSource } from "./source.js";
import { Trial } from "./trial.js";

/** An edited record that fails for one of these reasons is not sent. An unhandled message is still valid. */
const UNREADABLE = new Set(["malformed", "too-large", "unknown-type", "invalid"]);

/** How many dead letters are checked concurrently, since a validator may query a database. */
const SIDE_BY_SIDE = 16;

interface Verdict {
  readonly letter: Letter;
  readonly record: QueueRecord;
  /** The new dead letter that would result, or the reason why this one cannot be edited or replayed. */
  readonly failure?: Letter | string | undefined;
}

/** Puts the selection back on its queue, or with `dryRun` reports what would happen. */
export async function replay(
  source: LetterSource,
  selector: Selector,
  options: ReplayOptions,
): Promise<ReplayResult | DryRunResult> {
  const edit = editOf(options);
  const trial =
    edit || options.dryRun ? new Trial(await source.registry(), source.queue, source.log) : undefined;
  try {
    const store = await source.store();
    const job = new Replay(store, await fixSelection(store, selector, options), options, trial, edit);
    return await (options.dryRun ? job.rehearse() : job.perform());
  } finally {
    await trial?.close();
  }
}

class Replay {
  readonly #store: LetterStore;
  readonly #selection: FixedSelection;
  readonly #options: ReplayOptions;
  readonly #trial: Trial | undefined;
  readonly #edit: Edit | undefined;
  readonly #forecast = new Forecast();

  constructor(
    store: LetterStore,
    selection: FixedSelection,
    options: ReplayOptions,
    trial?: Trial,
    edit?: Edit,
  ) {
    this.#store = store;
    this.#selection = selection;
    this.#options = options;
    this.#trial = trial;
    this.#edit = edit;
  }

  async rehearse(): Promise<DryRunResult> {
    const result = { wouldPass: 0, wouldFail: 0 };
    const selected = await this.#inPortions(SIDE_BY_SIDE * 4, (verdicts) => {
      for (const { letter, failure } of verdicts) {
        this.#forecast.add(letter, failure);
        result[failure === undefined ? "wouldPass" : "wouldFail"]++;
      }
      return Promise.resolve(true);
    });
    return { selected, ...result };
  }

  async perform(): Promise<ReplayResult> {
    const { rate, signal } = this.#options;
    const pace = new Pace(rate);
    const result = { replayed: 0, skipped: 0 };
    await this.#inPortions(Math.min(pace.portion, this.#trial ? 250 : Infinity), async (verdicts, gone) => {
      const moves = verdicts.filter((verdict) => !isUnfit(verdict));
      await pace.admit(moves.length, signal);
      if (signal?.aborted) return false;
      const records = moves.map(({ letter, record }) => ({ letterId: letter.id, record }));
      const moved = records.length === 0 ? 0 : await this.#store.replay(records);
      result.replayed += moved;
      result.skipped += gone + verdicts.length - moved;
      for (const each of verdicts) {
        if (isUnfit(each)) this.#forecast.add(each.letter, each.failure);
        else if (this.#trial) this.#forecast.add(each.letter, undefined);
      }
      return true;
    });
    return result;
  }

  /**
   * `gone` counts dead letters that someone else has removed since the start. `take` returns false to stop.
   * Resolves with the size of the selection.
   */
  async #inPortions(
    size: number,
    take: (verdicts: Verdict[], gone: number) => Promise<boolean>,
  ): Promise<number> {
    const { signal, onProgress, onForecast } = this.#options;
    const { total, batches } = this.#selection;
    let done = 0;
    if (!signal?.aborted) onProgress?.({ done, total });
    portions: for await (const batch of batches) {
      for (let at = 0; at === 0 || at < batch.letters.length; at += size) {
        await nextTurn();
        if (signal?.aborted) break portions;
        const verdicts = await this.#judge(batch.letters.slice(at, at + size));
        const gone = at === 0 ? batch.gone : 0;
        if (!(await take(verdicts, gone))) break portions;
        done += verdicts.length + gone;
        onProgress?.({ done, total: Math.max(done, total) });
      }
    }
    const causes = this.#forecast.causes();
    if (this.#trial || causes.length > 0) onForecast?.(causes);
    return total;
  }

  async #judge(letters: readonly Letter[]): Promise<Verdict[]> {
    const trial = this.#trial;
    const plain = letters.map((letter) => ({
      letter,
      record: recordOf(letter, this.#options.restart),
      failure: letter.cause === DAMAGED_CAUSE ? letter.error.message : undefined,
    }));
    if (trial === undefined) return plain;
    const verdicts: Verdict[] = [];
    for (let at = 0; at < plain.length && !this.#options.signal?.aborted; at += SIDE_BY_SIDE) {
      verdicts.push(
        ...(await Promise.all(plain.slice(at, at + SIDE_BY_SIDE).map((each) => this.#try(each, trial)))),
      );
    }
    return verdicts;
  }

  async #try(verdict: Verdict, trial: Trial): Promise<Verdict> {
    if (verdict.failure !== undefined) return verdict;
    const { letter, record: stored } = verdict;
    try {
      const record = this.#edit ? await applyEdit(letter, stored, this.#edit, trial.registry) : stored;
      return { letter, record, failure: await trial.failureOf(record) };
    } catch (error) {
      if (error instanceof UnfitEdit) return { letter, record: stored, failure: error.message };
      throw error;
    }
  }
}

function isUnfit({ failure }: Verdict): boolean {
  return typeof failure === "string" || (failure !== undefined && UNREADABLE.has(failure.reason));
}
