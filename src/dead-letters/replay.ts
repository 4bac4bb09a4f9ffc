import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { ignore } from "../base/maybe-async.js";
import { MAX_TIMER } from "../base/option-checks.js";
import { DAMAGED_CAUSE, type Letter } from "../records/letter.js";
import type { QueueRecord } from "../records/record.js";
import type { LetterStore } from "../transports/contract.js";
import { applyEdit, type Edit, editOf, InvalidEditError } from "./edit.js";
import { type FixedSelection, fixSelection } from "./fix-selection.js";
import { Forecast } from "./forecast.js";
import type { DryRunResult, ReplayOptions, ReplayResult } from "./options.js";
import { recordOf } from "./record-of.js";
import type { Selector } from "./selection.js";
import type { LetterSource } from "./source.js";
import { DryRun } from "./dry-run.js";

/** An edited record that fails for one of these reasons is not sent. An unhandled message is still valid. */
const UNREADABLE = new Set(["malformed", "too-large", "unknown-type", "invalid"]);

/** How many dead letters are checked concurrently, since a validator may query a database. */
const CONCURRENT_CHECKS = 16;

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
    edit || options.dryRun ? new DryRun(await source.registry(), source.queue, source.log) : undefined;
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
  readonly #trial: DryRun | undefined;
  readonly #edit: Edit | undefined;
  readonly #forecast = new Forecast();

  constructor(
    store: LetterStore,
    selection: FixedSelection,
    options: ReplayOptions,
    trial?: DryRun,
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
    const selected = await this.#inPortions(CONCURRENT_CHECKS * 4, (verdicts) => {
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
    const limiter = new RateLimiter(rate);
    const result = { replayed: 0, skipped: 0 };
    await this.#inPortions(
      Math.min(limiter.portion, this.#trial ? 250 : Infinity),
      async (verdicts, gone) => {
        const moves = verdicts.filter((verdict) => !isUnfit(verdict));
        await limiter.admit(moves.length, signal);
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
      },
    );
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
    for (let at = 0; at < plain.length && !this.#options.signal?.aborted; at += CONCURRENT_CHECKS) {
      verdicts.push(
        ...(await Promise.all(plain.slice(at, at + CONCURRENT_CHECKS).map((each) => this.#try(each, trial)))),
      );
    }
    return verdicts;
  }

  async #try(verdict: Verdict, trial: DryRun): Promise<Verdict> {
    if (verdict.failure !== undefined) return verdict;
    const { letter, record: stored } = verdict;
    try {
      const record = this.#edit ? await applyEdit(letter, stored, this.#edit, trial.registry) : stored;
      return { letter, record, failure: await trial.failureOf(record) };
    } catch (error) {
      if (error instanceof InvalidEditError) return { letter, record: stored, failure: error.message };
      throw error;
    }
  }
}

function isUnfit({ failure }: Verdict): boolean {
  return typeof failure === "string" || (failure !== undefined && UNREADABLE.has(failure.reason));
}

/** Each write costs a round trip or a disk sync. */
const MAX_WRITES_PER_SECOND = 20;

/** Spaces out writes so that they average at most `rate` dead letters per second. */
class RateLimiter {
  /** How many dead letters one write may hold. */
  readonly portion: number;
  readonly #interval: number;
  #due = 0;

  constructor(rate = Infinity) {
    this.portion = Math.max(1, Math.floor(rate / MAX_WRITES_PER_SECOND));
    this.#interval = 1000 / rate;
  }

  /** Resolves when `count` more dead letters may go, or as soon as `signal` is aborted. */
  async admit(count: number, signal: AbortSignal | undefined): Promise<void> {
    const now = performance.now();
    // Do not catch up on time lost to a slow store: that would cause the burst that the rate limit should
    // prevent.
    const start = now - this.#due > 1000 / MAX_WRITES_PER_SECOND ? now : this.#due;
    this.#due = start + count * this.#interval;
    while (performance.now() < start && !signal?.aborted) {
      const wait = Math.min(Math.ceil(start - performance.now()), MAX_TIMER);
      await sleep(wait, undefined, { signal }).catch(ignore);
    }
  }
}
