import { setImmediate as nextTurn } from "node:timers/promises";
import type { Letter } from "../records/letter.js";
import type { LetterStore } from "../transports/contract.js";
import { checkedLetter } from "./check-letter.js";
import { inFullBatches } from "./select.js";

type Letters = Iterable<unknown> | AsyncIterable<unknown>;

/** Stores dead letters as those of `queue`, and counts the ones that were not there yet. */
export async function importLetters(store: LetterStore, queue: string, letters: Letters): Promise<number> {
  // An array is validated in full first, so that nothing is stored if any item is invalid.
  if (Array.isArray(letters)) letters.forEach((letter, at) => checkedLetter(letter, `Dead letter ${at + 1}`));
  let imported = 0;
  for await (const batch of inFullBatches(checked(letters, queue))) {
    imported += await store.add(batch);
    await nextTurn();
  }
  return imported;
}

async function* checked(letters: Letters, queue: string): AsyncGenerator<[Letter]> {
  let read = 0;
  for await (const letter of letters) yield [{ ...checkedLetter(letter, `Dead letter ${++read}`), queue }];
}
