import type { MaybeAsync } from "../base/maybe-async.js";
import type { Context, Sendable } from "./context.js";
import { define, type Definition } from "./definition.js";
import { type MessageType, type OneOrMoreTypes, type Payload, typeList } from "./message.js";
import type { Spec } from "./spec.js";

export interface ValidatorDefinition extends Definition<"validator"> {
  readonly types: readonly MessageType[];
  readonly specs: readonly Spec<unknown>[];
}

export interface ConversionDefinition extends Definition<"conversion"> {
  readonly types: readonly MessageType[];
  readonly to: MessageType;
  readonly convert: (payload: unknown, ctx: Context) => unknown;
}

/**
 * Defines checks beyond the schema, for a type and its children. Every spec that fails is reported in an
 * `invalid` dead letter. If one throws, the message is retried.
 */
export function validator<const Types extends OneOrMoreTypes>(
  type: Types,
  ...specs: Spec<Payload<Types>>[]
): Definition<"validator"> {
  return define("validator", { types: typeList(type), specs });
}

/**
 * Turns an old version or a foreign shape into `to`. The result is checked by that type's schema and goes
 * on as that type, through its own conversion if it has one. A throw makes the message invalid.
 */
export function convert<
  const From extends OneOrMoreTypes,
  To extends MessageType,
  // Without this, a literal in the result is widened, and no enum or union would accept it.
  const Result extends Sendable<To>,
>(
  from: From,
  to: To,
  fn: (payload: Payload<From>, ctx: Context) => MaybeAsync<Result>,
): Definition<"conversion"> {
  return define("conversion", { types: typeList(from), to, convert: fn });
}
