import type { MaybeAsync } from "../base/maybe-async.js";
import type { Context } from "./context.js";

/**
 * A named predicate that composes and can explain itself. A spec of a narrow shape fits every payload that
 * has it. `Narrowed` is what a type guard has proved.
 */
export interface Spec<in P, out Narrowed = unknown> {
  readonly description: string;
  /** True if both are. Sync parts run first and short-circuit; `async` parts then run side by side. */
  readonly and: <Q = P, Also = unknown>(other: Spec<Q, Also>) => Spec<P & Q, Narrowed & Also>;
  /** True if either is, evaluated in the same order as `and`. */
  readonly or: <Q = P, Else = unknown>(other: Spec<Q, Else>) => Spec<P & Q, Narrowed | Else>;
  readonly not: () => Spec<P>;
  /** Exists only for the compiler. */
  readonly "~types"?: { readonly accepts: (payload: P) => void; readonly narrowed: Narrowed };
}

/** A part of a spec that said no. */
export interface Objection {
  readonly description: string;
  /** The field that it is about; empty if none was named. */
  readonly path: string;
  /** More detail, where the part can give it, as a filter can. */
  readonly explain?: (payload: unknown) => string | undefined;
}

/** The parts of `subject` that say no to the payload; empty if it is satisfied. A throw is passed on. */
export declare function objections(
  subject: Spec<unknown>,
  payload: unknown,
  ctx: Context,
): MaybeAsync<readonly Objection[]>;

export declare function isSpec(value: unknown): value is Spec<unknown>;
