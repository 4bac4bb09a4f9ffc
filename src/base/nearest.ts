import { distance } from "fastest-levenshtein";

/** The choice that `name` most likely misspells, if any is close. */
export function nearest(name: string, choices: Iterable<string>): string | undefined {
  if (name.length > 256) return undefined;
  const wanted = name.toLowerCase();
  let best: string | undefined;
  let bestDistance = Math.max(2, Math.floor(name.length / 3)) + 1;
  for (const choice of choices) {
    const edits = distance(wanted, choice.toLowerCase());
    if (edits < bestDistance) [best, bestDistance] = [choice, edits];
  }
  return best;
}

/** A sentence to append to an error, with its leading space; empty if no choice is close. */
export function didYouMean(name: string, choices: Iterable<string>): string {
  const choice = nearest(name, choices);
  return choice === undefined ? "" : ` Did you mean "${choice}"?`;
}
