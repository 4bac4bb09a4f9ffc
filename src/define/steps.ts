import type { MaybeAsync } from "../base/maybe-async.js";
import type { Context } from "./context.js";
import { define, type Definition } from "./definition.js";
import { type MessageType, type OneOrMoreTypes, type Payload, typeList } from "./message.js";
import type { Spec } from "./spec.js";
import type { Throttle } from "./throttle.js";
import type { DatabaseToken } from "./tokens.js";

/** How often and how soon a failed step runs again. The defaults ride out a two-minute outage. */
export interface RetryOptions {
  /** The total number of attempts, including the first. Default: 8. */
  readonly attempts?: number | undefined;
  /** Milliseconds before the second call. Jitter adds up to a quarter to each delay. Default: 1,000. */
  readonly delay?: number | undefined;
  /** Each delay is this many times the one before. Default: 2. */
  readonly factor?: number | undefined;
  /** The longest delay, in milliseconds. Default: 60,000, or enough for `delay` if that is longer. */
  readonly maxDelay?: number | undefined;
  /** Milliseconds for which a step may keep deferring before its deferrals count as failures. Default: 24 hours. */
  readonly maxDeferral?: number | undefined;
}

interface StepOptions<P> {
  /** Unique among steps. It is stored with the message, so a renamed step runs again. */
  readonly name: string;
  /** Default: the worker's, field by field. */
  readonly retry?: RetryOptions;
  /** Milliseconds before `ctx.signal` is aborted and the attempt fails. Default: the worker's. */
  readonly timeout?: number;
  /** Limits how often, and how many at once, the step runs. Default: none. */
  readonly throttle?: Throttle | undefined;
  /**
   * Returns a key. The limit of `throttle` applies to each key separately. Default: one limit for all
   * messages.
   */
  readonly throttleKey?:
    ((payload: P, ctx: Context) => MaybeAsync<string | number | bigint | null | undefined>) | undefined;
  /** Runs the step in a transaction of this `database`, so that its writes and sends take effect once. */
  readonly transaction?: Definition<"database"> | undefined;
}

/** One message of a batch. */
export interface BatchItem<P> {
  readonly payload: P;
  readonly ctx: Context;
  /** Fails this message alone, as if its own `handle` had thrown `error`. */
  readonly fail: (error: unknown) => void;
}

/** Handles many messages in one call. */
export interface BatchOptions<P> {
  /** The most items in one call. It may exceed `concurrency`. */
  readonly size: number;
  /** Milliseconds that the first item waits for the batch to fill. */
  readonly wait: number;
  /** If it throws, its items may be passed again in smaller batches, to find the ones that fail. */
  readonly handle: (items: BatchItem<P>[]) => unknown;
}

/** A step has `handle` or `batch`. */
type Handling<P> =
  | { readonly handle: (payload: P, ctx: Context) => unknown; readonly batch?: undefined }
  | { readonly batch: BatchOptions<P>; readonly handle?: undefined };

/** `Guarded` and `Specified` are what `canHandle` narrows the payload to. */
interface AskingOptions<P, Guarded extends P, Specified> extends StepOptions<NoInfer<Guarded & Specified>> {
  /** A spec or a predicate, sync or async. If it throws, the message is retried. Default: every message. */
  readonly canHandle?:
    | Spec<P, Specified>
    | ((payload: P, ctx: Context) => payload is Guarded)
    | ((payload: P, ctx: Context) => MaybeAsync<boolean>);
}

/** The options of `listener`. */
export type ListenerOptions<P, Guarded extends P, Specified> = AskingOptions<P, Guarded, Specified> &
  Handling<NoInfer<Guarded & Specified>>;

/** The options of `handler`. */
export type HandlerOptions<P, Guarded extends P, Specified> = ListenerOptions<P, Guarded, Specified> & {
  /**
   * Handlers with a higher priority are asked first. A handler with no `canHandle` is always last. Default:
   * 0.
   */
  readonly priority?: number;
};

/** The options of `action`. */
export interface ActionOptions<P, Params> extends StepOptions<P> {
  /** `params` is the rule's `with`, unchecked; `{}` if it has none. */
  readonly handle: (payload: P, ctx: Context, params: Params) => unknown;
}

export interface StepDefinition extends Definition<"handler" | "listener" | "action">, StepOptions<unknown> {
  readonly types: readonly MessageType[];
  readonly priority?: number;
  readonly canHandle?: Spec<unknown> | ((payload: unknown, ctx: Context) => MaybeAsync<boolean>);
  /** Absent only with `batch`. */
  readonly handle: (payload: unknown, ctx: Context, params?: unknown) => unknown;
  readonly batch?: BatchOptions<unknown> | undefined;
  readonly transaction?: DatabaseToken | undefined;
}

export interface MiddlewareDefinition extends Definition<"middleware"> {
  readonly wrap: (ctx: Context, next: () => Promise<void>) => unknown;
}

/** Defines a handler in a type's chain. The first handler whose `canHandle` is true takes the message. */
export function handler<
  const Types extends OneOrMoreTypes,
  Guarded extends Payload<Types> = Payload<Types>,
  Specified = unknown,
>(type: Types, options: HandlerOptions<Payload<Types>, Guarded, Specified>): Definition<"handler"> {
  return define("handler", { ...options, types: typeList(type) });
}

/**
 * Defines a step that runs independently of the handler chain. Every listener whose `canHandle` is true runs.
 */
export function listener<
  const Types extends OneOrMoreTypes,
  Guarded extends Payload<Types> = Payload<Types>,
  Specified = unknown,
>(type: Types, options: ListenerOptions<Payload<Types>, Guarded, Specified>): Definition<"listener"> {
  return define("listener", { ...options, types: typeList(type) });
}

/** Defines an action, which a rule names in its `then` field. */
export function action<const Types extends OneOrMoreTypes, Params = Readonly<Record<string, unknown>>>(
  type: Types,
  options: ActionOptions<Payload<Types>, Params>,
): Definition<"action"> {
  return define("action", { ...options, types: typeList(type) });
}

/** Wraps every step's `handle`, in definition order. A step is skipped, and completed, if `next` is not called. */
export function middleware(
  wrap: (ctx: Context, next: () => Promise<void>) => unknown,
): Definition<"middleware"> {
  return define("middleware", { wrap });
}
