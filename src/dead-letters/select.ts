import { setImmediate as nextTurn } from "node:timers/promises";
import type { Letter } from "../records/letter.js";
import type { LetterStore } from "../transports/contract.js";
import type { Selector } from "./selection.js";

/** What one read or write may hold. */
const BATCH_LETTERS = 2000;
const BATCH_BYTES = 2 ** 20;

/** Up to here, letters are fetched by id whatever their size. */
const FEW = 200;

/**
 * The letters that match, in the order stored and in batches of bounded size. It ends early, and quietly,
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
    // A store may never really wait, and signals, timers and a worker in this process need their turn.
    await nextTurn();
    if (signal?.aborted) return;
    const found = await selector.filter(wanted ? batch.filter((letter) => wanted.has(letter.id)) : batch);
    if (found.length > 0) yield found.slice(0, left);
    left -= found.length;
    if (left <= 0) return;
  }
}

/** The same letters in full batches, since each write costs a round trip or a sync of the disk. */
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

/** A selection fixed as ids, oldest first, in batches that fit in memory. */
export class Roster {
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
