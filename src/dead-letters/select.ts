import { setImmediate as nextTurn } from "node:timers/promises";
import type { Letter } from "../records/letter.js";
import type { LetterStore } from "../transports/contract.js";
import type { Selector } from "./selection.js";

/** The limits of one read or write. */
const BATCH_LETTERS = 2000;
const BATCH_BYTES = 2 ** 20;

/** Up to this many dead letters are fetched by id in one read, whatever their size. */
const FEW = 200;

/**
 * The dead letters that match, in the order stored and in batches of bounded size. It ends early, and quietly,
 * once `signal` is aborted.
 */
export async function* select(
  store: LetterStore,
  selector: Selector,
  signal?: AbortSignal,
): AsyncGenerator<readonly Letter[]> {
  const { ids } = selector;
  const wanted = ids && new Set(ids);
  let left = selector.limit;
  for await (const batch of ids && ids.length <= FEW ? [await store.get(ids)] : store.scan()) {
    // A store may answer synchronously, so yield to let signals, timers and a worker in this process run.
    await nextTurn();
    if (signal?.aborted) return;
    const found = await selector.filter(wanted ? batch.filter((letter) => wanted.has(letter.id)) : batch);
    if (found.length > 0) yield found.slice(0, left);
    left -= found.length;
    if (left <= 0) return;
  }
}

/** Regroups dead letters into full batches, since each write costs a round trip or a disk sync. */
export async function* inFullBatches(batches: AsyncIterable<readonly Letter[]>): AsyncGenerator<Letter[]> {
  let full: Letter[] = [];
  let bytes = 0;
  for await (const batch of batches) {
    for (const letter of batch) {
      bytes += sizeOf(letter);
      if (full.push(letter) < BATCH_LETTERS && bytes < BATCH_BYTES) continue;
      yield full;
      [full, bytes] = [[], 0];
    }
  }
  if (full.length > 0) yield full;
}

function sizeOf({ body, bodyBase64, originalBody, originalBodyBase64 }: Letter): number {
  return (body ?? bodyBase64 ?? "").length + (originalBody ?? originalBodyBase64 ?? "").length;
}

/** A snapshot of a selection's ids, oldest first, in batches whose dead letters fit in memory. */
export class SelectedIds {
  size = 0;
  readonly batches: string[][] = [];
  #bytes = 0;

  add(letter: Letter): void {
    const bytes = sizeOf(letter);
    const last = this.batches.at(-1);
    if (last && last.length < BATCH_LETTERS && this.#bytes + bytes <= BATCH_BYTES) {
      last.push(letter.id);
      this.#bytes += bytes;
    } else {
      this.batches.push([letter.id]);
      this.#bytes = bytes;
    }
    this.size++;
  }
}
