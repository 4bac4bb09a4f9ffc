import type { BulkOptions } from "../dead-letters/options.js";
import { type CauseSummary, CauseCounter } from "../dead-letters/summary.js";
import { DryRun } from "../dead-letters/dry-run.js";
import type { Letter } from "../records/letter.js";
import { maskLetter } from "../redaction/letter.js";
import { allSteps } from "../registry/route.js";
import type { WaitingMessage } from "../transports/capabilities.js";
import { browse, type WaitingSource } from "./waiting.js";

/**
 * The result of checking a queue's unsettled messages against the current definitions. A message passes if it
 * would reach a step.
 */
export interface CheckReport {
  readonly checked: number;
  readonly wouldPass: number;
  readonly wouldFail: number;
  /** The causes of the dead letters that would result, largest first. `messageId` is one such message, masked. */
  readonly causes: readonly (CauseSummary & { readonly messageId: string })[];
  readonly missingSteps: readonly MissingStep[];
}

/** A step that is named in stored progress but is no longer defined, as after a rename. */
export interface MissingStep {
  readonly step: string;
  /** Messages that have completed it. Under a new name it would run for them again. */
  readonly completed: number;
  /** Messages for which it has failed or waits. */
  readonly unfinished: number;
}

/** Bounds the memory if every message has a different cause. Later causes are only counted in `wouldFail`. */
const MAX_CAUSES = 1000;

/** Decodes, validates and routes every unsettled message. It calls no `handle`, takes no lease and changes nothing. */
export async function check(source: WaitingSource, options: BulkOptions = {}): Promise<CheckReport> {
  const registry = await source.registry("work");
  const trial = new DryRun(registry, source.queue, source.log);
  const steps = new MissingStepCounter(allSteps(registry.routes.values()).map(({ name }) => name));
  const tally = new CauseCounter();
  const examples = new Map<string, string>();
  let [checked, wouldFail] = [0, 0];

  const note = (letter: Letter): void => {
    wouldFail++;
    if (!examples.has(letter.cause)) {
      if (examples.size === MAX_CAUSES) return;
      examples.set(letter.cause, maskLetter(letter).messageId);
    }
    tally.add(letter);
  };

  try {
    for await (const messages of browse(source, options)) {
      const letters = await Promise.all(messages.map((message) => trial.failureOf(message.record, message)));
      checked += messages.length;
      for (const message of messages) steps.add(message);
      for (const letter of letters) if (letter) note(letter);
    }
  } finally {
    await trial.close();
  }
  const causes = tally.causes().map((cause) => ({ ...cause, messageId: examples.get(cause.cause) ?? "" }));
  return { checked, wouldPass: checked - wouldFail, wouldFail, causes, missingSteps: steps.missing() };
}

class MissingStepCounter {
  readonly #known: ReadonlySet<string>;
  readonly #missing = new Map<string, { step: string; completed: number; unfinished: number }>();

  constructor(known: readonly string[]) {
    this.#known = new Set(known);
  }

  add({ record, progress }: WaitingMessage): void {
    if (progress === undefined && record.replay === undefined) return;
    for (const step of new Set([...(record.replay?.completed ?? []), ...(progress?.completed ?? [])]))
      this.#count(step, "completed");
    for (const { step } of progress?.failures ?? []) if (step !== null) this.#count(step, "unfinished");
  }

  missing(): MissingStep[] {
    return [...this.#missing.values()].sort(
      (a, b) => b.completed + b.unfinished - a.completed - a.unfinished,
    );
  }

  #count(step: string, as: "completed" | "unfinished"): void {
    if (this.#known.has(step)) return;
    const counts = this.#missing.get(step) ?? { step, completed: 0, unfinished: 0 };
    counts[as]++;
    this.#missing.set(step, counts);
  }
}
