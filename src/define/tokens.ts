import type { Context } from "./context.js";
import { define, type Definition } from "./definition.js";
import { type MessageType, type OneOrMoreTypes, type Payload, typeList } from "./message.js";

/** A typed name for a value that `ctx.get` returns. */
export interface Token<T = unknown> extends Definition<"service" | "computed" | "token"> {
  readonly name: string;
  /** Exists only for the compiler. */
  readonly "~value"?: { readonly value: T };
}

export interface ServiceToken extends Token {
  readonly kind: "service";
  create(): unknown;
  close?(value: unknown): unknown;
}

export interface ComputedToken extends Token {
  readonly kind: "computed";
  readonly types: readonly MessageType[];
  compute(payload: unknown, ctx: Context): unknown;
}

/**
 * A token whose value is made once for each worker, on first use; a failure is not cached. `close` runs
 * when the worker stops, and by default nothing does.
 */
export function service<T>(
  name: string,
  create: () => T,
  options: { readonly close?: (value: Awaited<T>) => unknown } = {},
): Token<T> {
  return define("service", { name, create, close: options.close });
}

/** A token whose value is made from the payload on first use, once for each delivery. */
export function computed<const Types extends OneOrMoreTypes, T>(
  type: Types,
  compute: (payload: Payload<Types>, ctx: Context) => T,
): Token<T> {
  return define("computed", { name: compute.name || "computed", types: typeList(type), compute });
}

/** A token that middleware fills with `ctx.set`. Reading it before that throws. */
export function token<T>(name: string): Token<T> {
  return define("token", { name });
}
