import { didYouMean } from "../base/nearest.js";
import { type DeadLetters, sourceOf } from "./dead-letters.js";
import type { Selection } from "./selection.js";

/** Explains an empty selection, and points out any name in it that occurs in no dead letter at all. */
export async function explainNoMatch(dead: DeadLetters, selection: Selection): Promise<string> {
  const source = sourceOf(dead);
  const store = await source.store();
  const total = await store.count();
  if (total === 0) return `No dead letters match: queue "${source.queue}" has no dead letters.`;
  const plain = `No dead letters match, of ${total.toLocaleString("en-US")} in queue "${source.queue}".`;
  if ((selection.cause ?? selection.type ?? selection.step) === undefined) return plain;

  const known = { cause: new Set<string>(), type: new Set<string>(), step: new Set<string>() };
  for await (const batch of store.scan()) {
    for (const letter of batch) {
      known.cause.add(letter.cause);
      if (letter.type !== null) known.type.add(letter.type);
      for (const { step } of [letter, ...letter.failures]) if (step !== null) known.step.add(step);
    }
  }
  const hints = (["cause", "type", "step"] as const).flatMap((field) => {
    const names = [...known[field]];
    const isKnown = (name: string): boolean =>
      names.some((each) => (field === "step" ? each === name : each.toLowerCase() === name.toLowerCase()));
    const unknownNames = [selection[field] ?? []].flat().filter((name) => !isKnown(name));
    return unknownNames.map((name) => ` None has the ${field} "${name}".${didYouMean(name, names)}`);
  });
  return plain + hints.join("");
}
