import { setImmediate as nextTurn } from "node:timers/promises";
import type { Letter } from "../records/letter.js";
import type { LetterStore } from "../transports/contract.js";
import { checkedLetter } from "./check-letter.js";

const BATCH_LETTERS = 1000;
const BATCH_BYTES = 4 * 2 ** 20;

/** Stores letters as those of `queue`, and counts the ones that were not there yet. */
export async function importLetters(
  store: LetterStore,
  queue: string,
  letters: Iterable<unknown> | AsyncIterable<unknown>,
): Promise<number> {
  // An array can be read twice, so one bad letter in it stores none.
  if (Array.isArray(letters)) letters.forEach((letter, at) => checkedLetter(letter, `Letter ${at + 1}`));
  let batch: Letter[] = [];
  let [read, bytes, imported] = [0, 0, 0];
  for await (const given of letters) {
    const letter = checkedLetter(given, `Letter ${++read}`);
    batch.push({ ...letter, queue });
    bytes += (letter.body ?? letter.bodyBase64 ?? "").length;
    if (batch.length < BATCH_LETTERS && bytes < BATCH_BYTES) continue;
    imported += await store.add(batch);
    [batch, bytes] = [[], 0];
    await nextTurn();
  }
  return batch.length === 0 ? imported : imported + (await store.add(batch));
}
