import { ConfigError } from "../base/config-error.js";
import type { Letter } from "../records/letter.js";
import { maskLetter } from "../redaction/letter.js";
import {
  checkOptions,
  type DiscardOptions,
  type DryRunResult,
  type ReplayOptions,
  type ReplayResult,
  type ViewOptions,
} from "./options.js";
import { select } from "./select.js";
import { deliberateSelector, type Selection, selectorOf } from "./selection.js";
import type { LetterSource } from "./source.js";
import type { CauseSummary, SummaryOfAnyRelease } from "./summary.js";

/** The dead letters of one queue. A field or an option that is not understood is an error, never ignored. */
export interface DeadLetters {
  /** The dead letters that match, oldest first. Default: all of them. */
  list(selection?: Selection, options?: ViewOptions): AsyncIterable<Letter>;
  /** Undefined if there is no such dead letter. */
  get(id: string, options?: ViewOptions): Promise<Letter | undefined>;
  /** The dead letters that match, by cause, largest first. Default: all of them. */
  summary(selection?: Selection): Promise<SummaryOfAnyRelease[]>;
  /** Checks the dead letters against the current definitions, and changes nothing. */
  replay(selection: Selection, options: ReplayOptions & { readonly dryRun: true }): Promise<DryRunResult>;
  /** Puts the dead letters back on the queue, oldest first. The selection is fixed at the start. */
  replay(
    selection: Selection,
    options?: ReplayOptions & { readonly dryRun?: false | undefined },
  ): Promise<ReplayResult>;
  replay(selection: Selection, options?: ReplayOptions): Promise<ReplayResult | DryRunResult>;
  /** Deletes the dead letters permanently. */
  discard(selection: Selection, options?: DiscardOptions): Promise<{ readonly discarded: number }>;
  /**
   * Stores unmasked dead letters, from any queue or transport, and counts those that were not there yet. It
   * rejects at the first that is broken, masked or too new; calling it again is safe.
   */
  import(letters: Iterable<Letter> | AsyncIterable<Letter>): Promise<{ readonly imported: number }>;
}

/** What `deadLetters` of a room returns. */
export interface FullDeadLetters extends DeadLetters {
  /** The dead letters that match, by cause, largest first. Default: all of them. */
  summary(selection?: Selection): Promise<CauseSummary[]>;
}

/** A registered symbol, since the console may come from the package's other copy, CommonJS or ES. */
const SOURCE = Symbol.for("postroom.letterSource");

export function openDeadLetters(source: LetterSource): FullDeadLetters {
  // A worker needs none of these operations, so each is loaded when it is first called.
  const dead: FullDeadLetters = {
    async *list(selection = {}, options = {}) {
      checkOptions("view", options);
      const selector = selectorOf(selection, source);
      for await (const batch of select(await source.store(), selector)) {
        for (const letter of batch) yield options.reveal ? letter : maskLetter(letter);
      }
    },

    async get(id: unknown, options = {}) {
      checkOptions("view", options);
      if (typeof id !== "string") throw new ConfigError("get takes the id of a dead letter, as text.");
      const [letter] = await (await source.store()).get([id.trim()]);
      return letter && !options.reveal ? maskLetter(letter) : letter;
    },

    async summary(selection = {}) {
      const selector = selectorOf(selection, source);
      const { CauseCounter } = await import("./summary.js");
      const tally = new CauseCounter();
      for await (const batch of select(await source.store(), selector))
        for (const letter of batch) tally.add(letter);
      return tally.causes();
    },

    // The cast is safe: the overloads only select the result type by `dryRun`.
    replay: (async (selection: Selection, options: ReplayOptions = {}) => {
      checkOptions("replay", options);
      const selector = deliberateSelector(selection, "replay", source);
      const { replay } = await import("./replay.js");
      return replay(source, selector, options);
    }) as DeadLetters["replay"],

    async discard(selection, options = {}) {
      checkOptions("discard", options);
      const selector = deliberateSelector(selection, "discard", source);
      const { discard } = await import("./discard.js");
      return { discarded: await discard(await source.store(), selector, options) };
    },

    async import(letters) {
      const { importLetters } = await import("./import.js");
      return { imported: await importLetters(await source.store(), source.queue, letters) };
    },
  };
  return Object.defineProperty(dead, SOURCE, { value: source });
}

/** Gives the console and the command line access to operations that are not in the public API. */
export function sourceOf(dead: DeadLetters & { readonly [SOURCE]?: LetterSource }): LetterSource {
  const source = dead[SOURCE];
  if (!source) throw new Error("These dead letters did not come from room.deadLetters().");
  return source;
}
