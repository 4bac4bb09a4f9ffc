import { throwIfInvalid } from "../base/config-error.js";
import { aFlag, aFunction, anything, type Check, fields, optional } from "../base/option-checks.js";
import type { CauseForecast } from "./forecast.js";
import type { SummaryOfAnyRelease } from "./summary.js";
import type { Transform } from "./transform.js";

/** The options of `list` and `get`. */
export interface ViewOptions {
  /**
   * Returns dead letters unmasked, as they are stored and as `import` takes them. Default: `redact` paths are
   * masked.
   */
  readonly reveal?: boolean | undefined;
}

/** The options that every bulk operation takes. */
export interface BulkOptions {
  /**
   * Stops the operation after the batch in flight. It then resolves with the partial result. Default: none.
   */
  readonly signal?: AbortSignal | undefined;
  /** Called once the selection is fixed, and after each batch. Default: none. */
  readonly onProgress?: ((progress: { readonly done: number; readonly total: number }) => void) | undefined;
}

/** The options of `replay`. */
export interface ReplayOptions extends BulkOptions {
  /**
   * Decodes, validates and routes the dead letters, but calls no `handle` and changes nothing. Default:
   * false.
   */
  readonly dryRun?: boolean | undefined;
  /** The maximum number of dead letters per second. Default: as fast as the transport accepts them. */
  readonly rate?: number | undefined;
  /** An RFC 7386 merge patch for each payload. As JSON text, its numbers stay as written. Default: none. */
  readonly patch?: Readonly<Record<string, unknown>> | string | undefined;
  /** A new payload for the one selected dead letter. Default: none. */
  readonly body?: string | Uint8Array | undefined;
  /**
   * Gives the new payload of each dead letter, sync or async. If it returns undefined or an invalid payload, or
   * throws, that dead letter is skipped. Neither argument is masked. Default: none.
   */
  readonly transform?: Transform | undefined;
  /** Clears `completed`, so that every step runs again. Default: false. */
  readonly restart?: boolean | undefined;
  /** Called at the end of a dry run or an edit, with what passed and what did not, by cause. Default: none. */
  readonly onForecast?: ((causes: readonly CauseForecast[]) => void) | undefined;
}

/** The options of `discard`. */
export interface DiscardOptions extends BulkOptions {
  /**
   * Called with a summary of the selection. Nothing is deleted unless it returns true, and nothing outside
   * that summary ever is. Default: no confirmation.
   */
  readonly confirm?: ((causes: readonly SummaryOfAnyRelease[]) => boolean | PromiseLike<boolean>) | undefined;
}

/** What a replay did. */
export interface ReplayResult {
  readonly replayed: number;
  /**
   * Dead letters that an edit would have left invalid, and those that someone else replayed or discarded
   * meanwhile.
   */
  readonly skipped: number;
}

/**
 * The result of a dry run. A message passes if it would reach a step; whether `handle` succeeds cannot be
 * known.
 */
export interface DryRunResult {
  readonly selected: number;
  readonly wouldPass: number;
  readonly wouldFail: number;
}

const BULK = {
  signal: optional("an AbortSignal", (value) => value instanceof AbortSignal),
  onProgress: aFunction,
};

const CHECKS = {
  view: fields({ reveal: aFlag }),
  discard: fields({ ...BULK, confirm: aFunction }),
  replay: fields({
    ...BULK,
    dryRun: aFlag,
    rate: optional(
      "a number of dead letters per second, above 0",
      (value) => typeof value === "number" && value > 0,
    ),
    patch: anything,
    body: (value, path) =>
      value === undefined || typeof value === "string" || value instanceof Uint8Array
        ? []
        : [`${path} must be text or bytes. For a value, pass JSON.stringify(value).`],
    transform: aFunction,
    restart: aFlag,
    onForecast: aFunction,
  }),
} satisfies Record<string, Check>;

/** A misspelt `dryRun` must not become a real replay. */
export function checkOptions(operation: keyof typeof CHECKS, options: unknown): void {
  throwIfInvalid("the options", CHECKS[operation](options, ""));
}
