import { aFunction, fields, milliseconds, oneOf, wholeNumber, withDefaults } from "../base/option-checks.js";
import { DEFAULT_LIMITS, type DecodeSettings, type EnvelopeReader, type Limits } from "../decode/settings.js";
import type { Definition } from "../define/definition.js";
import type { RetryOptions } from "../define/steps.js";
import { checkRetry, type RetryPolicy, retryPolicy } from "./retry.js";

/** Definitions, in arrays nested to any depth. */
export type Definitions = readonly (Definition | Definitions)[];

/** The options that decide what becomes of a message. */
export interface DispatchOptions {
  /** The definitions, as from `loadHandlers`. Default: none, which is enough for sending. */
  readonly handlers?: Definitions | undefined;
  /** A step's own setting overrides this, field by field. */
  readonly retry?: RetryOptions | undefined;
  /** Milliseconds that any one call of user code may take. Default: 60,000. */
  readonly timeout?: number | undefined;
  /** "ignore" drops messages of a type that is not registered. Default: "dead". */
  readonly onUnknown?: "dead" | "ignore" | undefined;
  /** "ignore" drops messages that no handler takes. Default: "dead". */
  readonly onUnhandled?: "dead" | "ignore" | undefined;
  readonly limits?: Partial<Limits> | undefined;
  /** Reads an envelope of your own, and is tried before the built-in ones. Default: none. */
  readonly envelope?: EnvelopeReader | undefined;
}

export interface DispatchSettings extends DecodeSettings {
  readonly retry: RetryPolicy;
  /** As given, since a step's own policy depends on which fields were set. */
  readonly retryOptions: RetryOptions | undefined;
  readonly timeout: number;
  readonly ignoreUnknown: boolean;
  readonly ignoreUnhandled: boolean;
}

export const checkTimeout = milliseconds(1);

export const DISPATCH_CHECKS = {
  handlers: (value: unknown, path: string): string[] =>
    value === undefined || Array.isArray(value)
      ? []
      : [`${path} must be an array of definitions, as from \`await loadHandlers("handlers")\`.`],
  retry: checkRetry,
  timeout: checkTimeout,
  onUnknown: oneOf("dead", "ignore"),
  onUnhandled: oneOf("dead", "ignore"),
  // Above these maximums, a dead letter would not fit in a string, or the nesting would overflow the stack.
  limits: fields({ bodyBytes: wholeNumber(1, 2 ** 28), depth: wholeNumber(1, 2000), hops: wholeNumber(0) }),
  envelope: aFunction,
};

/** Fills in the defaults of options that have passed `DISPATCH_CHECKS`. */
export function dispatchSettings(options: DispatchOptions): DispatchSettings {
  return {
    retry: retryPolicy(options.retry),
    retryOptions: options.retry,
    timeout: options.timeout ?? 60_000,
    ignoreUnknown: options.onUnknown === "ignore",
    ignoreUnhandled: options.onUnhandled === "ignore",
    limits: withDefaults(DEFAULT_LIMITS, options.limits),
    envelope: options.envelope,
  };
}
