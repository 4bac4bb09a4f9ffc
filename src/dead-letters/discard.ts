import { setImmediate as nextTurn } from "node:timers/promises";
import type { LetterStore } from "../transports/contract.js";
import type { DiscardOptions } from "./options.js";
import { SelectedIds, select } from "./select.js";
import type { Selector } from "./selection.js";
import { CauseCounter } from "./summary.js";

/** Deletes the dead letters that matched before confirmation was requested, and returns their number. */
export async function discard(
  store: LetterStore,
  selector: Selector,
  options: DiscardOptions,
): Promise<number> {
  const { signal, confirm, onProgress } = options;
  const [roster, tally] = [new SelectedIds(), new CauseCounter()];
  for await (const batch of select(store, selector, signal)) {
    for (const letter of batch) {
      roster.add(letter);
      if (confirm) tally.add(letter);
    }
  }
  if (signal?.aborted) return 0;
  const answer: unknown = confirm === undefined || roster.size === 0 || (await confirm(tally.causes()));
  if (answer !== true) return 0;

  let [done, discarded] = [0, 0];
  onProgress?.({ done, total: roster.size });
  for (const ids of roster.batches) {
    await nextTurn();
    if (signal?.aborted) break;
    discarded += await store.remove(ids);
    onProgress?.({ done: (done += ids.length), total: roster.size });
  }
  return discarded;
}
