import { ConfigError } from "../base/config-error.js";
import { ignore } from "../base/maybe-async.js";
import type { Letter } from "../records/letter.js";
import type { LetterStore } from "../transports/contract.js";
import type { ReplayOptions } from "./options.js";
import { inFullBatches, SelectedIds, select } from "./select.js";
import type { Selector } from "./selection.js";

interface Batch {
  readonly letters: readonly Letter[];
  /** How many selected dead letters no longer exist. */
  readonly gone: number;
}

/** The dead letters selected for a replay. Those stored after the replay's first write are never included. */
export interface FixedSelection {
  /** Exact for a dry run, and otherwise good enough for showing progress. */
  readonly total: number;
  readonly batches: AsyncIterable<Batch>;
}

export async function fixSelection(
  store: LetterStore,
  selector: Selector,
  options: ReplayOptions,
): Promise<FixedSelection> {
  const { signal, dryRun, rate, body, onProgress } = options;
  // A scan stops at the last dead letter that existed when it began, so one pass is enough if no count is
  // needed.
  if (!dryRun && rate === undefined && body === undefined && (selector.matchesAll || !onProgress)) {
    const total = onProgress ? Math.min(await store.count(), selector.limit) : 0;
    return { total, batches: readAhead(scanned(store, selector, signal)) };
  }
  const selected = new SelectedIds();
  for await (const batch of select(store, selector, signal)) for (const letter of batch) selected.add(letter);
  if (body !== undefined && selected.size > 1) {
    throw new ConfigError(
      `A body is for one dead letter, but ${selected.size} are selected. Select one by its id.`,
    );
  }
  return { total: selected.size, batches: readAhead(fetched(store, selected)) };
}

async function* scanned(store: LetterStore, selector: Selector, signal?: AbortSignal): AsyncGenerator<Batch> {
  for await (const letters of inFullBatches(select(store, selector, signal))) yield { letters, gone: 0 };
}

async function* fetched(store: LetterStore, selected: SelectedIds): AsyncGenerator<Batch> {
  for (const ids of selected.batches) {
    const letters = await store.get(ids);
    yield { letters, gone: ids.length - letters.length };
  }
}

/** Reads the next batch while the broker stores this one. */
async function* readAhead(batches: AsyncGenerator<Batch>): AsyncGenerator<Batch> {
  let next = batches.next();
  try {
    for (let current = await next; !current.done; current = await next) {
      next = batches.next();
      next.catch(ignore);
      yield current.value;
    }
  } finally {
    await batches.return(undefined);
  }
}
