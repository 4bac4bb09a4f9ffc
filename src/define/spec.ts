import { isAsyncFunction } from "node:util/types";
import { ConfigError } from "../base/config-error.js";
import { clip } from "../base/describe-error.js";
import { ignore, isThenable, type MaybeAsync } from "../base/maybe-async.js";
import { compileFilter, type Filter } from "../rules/filter.js";
import { watchKinds } from "../rules/kind-check.js";
import { show } from "../rules/values.js";
import type { Context } from "./context.js";

/**
 * A named predicate that composes and can explain itself. A spec of a narrow shape fits every payload that
 * has it. `Narrowed` is what a type guard has proved.
 */
export interface Spec<in P, out Narrowed = unknown> {
  readonly description: string;
  /** True if both are. Sync parts run first and short-circuit; `async` parts then run concurrently. */
  readonly and: <Q = P, Also = unknown>(other: Spec<Q, Also>) => Spec<P & Q, Narrowed & Also>;
  /** True if either is, evaluated in the same order as `and`. */
  readonly or: <Q = P, Else = unknown>(other: Spec<Q, Else>) => Spec<P & Q, Narrowed | Else>;
  readonly not: () => Spec<P>;
  /** Exists only for the compiler. */
  readonly "~types"?: { readonly accepts: (payload: P) => void; readonly narrowed: Narrowed };
}

/** A part of a spec that was not satisfied. */
export interface Objection {
  readonly description: string;
  /** The field that it is about; empty if none was named. */
  readonly path: string;
  /** More detail, where the part can give it, as a filter can. */
  readonly explain?: (payload: unknown) => string | undefined;
}

interface SpecOptions {
  /** The dotted path that a dead letter's issue names. Default: none. */
  readonly path?: string;
}

type Objections = readonly Objection[];

/**
 * The result of a spec's sync parts: the final answer, or a function that starts the async parts that can
 * still change it.
 */
type Verdict = Objections | (() => Promise<Objections>);

interface Parts {
  readonly description: string;
  readonly path: string;
  /** The top-level operator of the description, if it has one. */
  readonly joint?: "and" | "or";
  readonly judge: (payload: unknown, ctx: Context) => Verdict;
}

// A registered symbol, because a process can hold two copies of this package.
const PARTS = Symbol.for("postroom.spec");
const SATISFIED: Objections = Object.freeze([]);

/**
 * Defines a named predicate. Say what must be true, as in "the amount is positive": that is what a dead letter
 * and `postroom explain` show. An `async` predicate is asked only if the sync ones leave the answer open.
 */
export function spec<P, Narrowed extends P>(
  description: string,
  predicate: (payload: P, ctx: Context) => payload is Narrowed,
  options?: SpecOptions,
): Spec<P, Narrowed>;
export function spec<P>(
  description: string,
  predicate: (payload: P, ctx: Context) => MaybeAsync<boolean>,
  options?: SpecOptions,
): Spec<P>;
export function spec(
  description: string,
  predicate: (payload: unknown, ctx: Context) => MaybeAsync<boolean>,
  { path = "" }: SpecOptions = {},
): Spec<unknown> {
  if (typeof description !== "string" || typeof predicate !== "function") {
    throw new ConfigError('spec takes a description and a predicate, as in spec("is paid", (m) => m.paid).');
  }
  const refused: Objections = [{ description, path }];
  const answer = (holds: boolean): Objections => (holds ? SATISFIED : refused);
  const later: Parts["judge"] = (payload, ctx) => async () => answer(await predicate(payload, ctx));
  const now: Parts["judge"] = (payload, ctx) => {
    const holds = predicate(payload, ctx);
    return isThenable(holds) ? alreadyStarted(holds.then(answer)) : answer(holds);
  };
  return assemble({ description, path, judge: isAsyncFunction(predicate) ? later : now });
}

/** A spec from a MongoDB query. It throws at once if the filter has an unknown or ill-typed operator. */
export function where(filter: Filter): Spec<unknown> {
  const { condition, test, explain, mismatch } = compileFilter(filter);
  const description = `matches ${clip(show(filter), 500)}`;
  const [only = "", ...others] = Object.keys(filter);
  const path = others.length > 0 || only.startsWith("$") ? "" : only;
  const refused: Objections = [{ description, path, explain }];
  const refuse = (payload: unknown): Objections =>
    path === "" ? [{ description, path: mismatch(payload)?.path ?? "", explain }] : refused;
  const checkKinds = watchKinds([{ subject: `The filter ${clip(show(filter), 200)}`, condition }]);
  const judge: Parts["judge"] = (payload, ctx) => {
    checkKinds(payload, (warning) => ctx.log.warn(warning));
    return test(payload) ? SATISFIED : refuse(payload);
  };
  return assemble({ description, path, judge });
}

/**
 * The parts of `subject` that the payload does not satisfy; empty if it satisfies the spec. Errors are
 * rethrown.
 */
export function objections(subject: Spec<unknown>, payload: unknown, ctx: Context): MaybeAsync<Objections> {
  return settle(partsOf(subject).judge(payload, ctx));
}

export function isSpec(value: unknown): value is Spec<unknown> {
  return typeof value === "object" && value !== null && PARTS in value;
}

function assemble(parts: Parts): Spec<unknown> {
  return Object.freeze({
    description: parts.description,
    and: (other: unknown) => assemble(join("and", parts, partsOf(other))),
    or: (other: unknown) => assemble(join("or", parts, partsOf(other))),
    not: () => assemble(negate(parts)),
    [PARTS]: parts,
  }) as Spec<unknown>;
}

function partsOf(value: unknown): Parts {
  if (isSpec(value)) return Reflect.get(value, PARTS) as Parts;
  throw new ConfigError("Only specs can be combined. Wrap a function in spec(), or a filter in where().");
}

function join(joint: "and" | "or", left: Parts, right: Parts): Parts {
  const description = [left, right]
    .map((side) => (side.joint && side.joint !== joint ? `(${side.description})` : side.description))
    .join(` ${joint} `);
  const path = left.path === right.path ? left.path : "";

  const decides = (verdict: Verdict): boolean =>
    typeof verdict !== "function" && (verdict.length === 0) === (joint === "or");
  const combine = (first: Objections, second: Objections): Objections => {
    if (first.length === 0 || second.length === 0) {
      return joint === "or" ? SATISFIED : first.length === 0 ? second : first;
    }
    const both = [...first, ...second];
    // Either side is enough, so report one combined failure. Two would read as two requirements.
    return joint === "and" ? both : [{ description, path, explain: (payload) => detail(both, payload) }];
  };
  const judge: Parts["judge"] = (payload, ctx) => {
    const first = left.judge(payload, ctx);
    if (decides(first)) return first;
    const second = right.judge(payload, ctx);
    if (decides(second)) return second;
    if (typeof first !== "function" && typeof second !== "function") return combine(first, second);
    return sideBySide(first, second, combine);
  };
  return { description, path, joint, judge };
}

function negate(inner: Parts): Parts {
  const description = `not (${inner.description})`;
  const refused: Objections = [{ description, path: inner.path }];
  const flip = (found: Objections): Objections => (found.length === 0 ? refused : SATISFIED);
  const judge: Parts["judge"] = (payload, ctx) => {
    const verdict = inner.judge(payload, ctx);
    return typeof verdict === "function" ? async () => flip(await verdict()) : flip(verdict);
  };
  return { description, path: inner.path, judge };
}

function sideBySide(
  first: Verdict,
  second: Verdict,
  combine: (first: Objections, second: Objections) => Objections,
): Verdict {
  return async () => {
    const [one, other] = [settle(first), settle(second)];
    // Wait for both before rethrowing, or user code would keep running after its attempt has ended.
    await Promise.allSettled([Promise.resolve(one), Promise.resolve(other)]);
    return combine(await one, await other);
  };
}

/**
 * For a predicate that is not `async` but returns a promise. A later sync part may make its answer
 * unnecessary.
 */
function alreadyStarted(answer: PromiseLike<Objections>): Verdict {
  const started = Promise.resolve(answer);
  started.catch(ignore);
  return () => started;
}

function settle(verdict: Verdict): MaybeAsync<Objections> {
  return typeof verdict === "function" ? verdict() : verdict;
}

function detail(parts: Objections, payload: unknown): string {
  return parts.map((part) => part.explain?.(payload) ?? `"${part.description}" said no`).join("; ");
}
