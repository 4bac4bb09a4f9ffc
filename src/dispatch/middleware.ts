import { ignore } from "../base/maybe-async.js";
import type { MiddlewareDefinition } from "../define/steps.js";
import type { StepContext } from "./context.js";
import { MustWait } from "./waiting.js";

/** The promise that `next` returns. It records whether it was awaited. */
class Call<T = void> extends Promise<T> {
  static override readonly [Symbol.species] = Promise;
  seen = false;
  ended = false;

  static of(inner: Promise<void>): Call {
    const call = new Call((resolve, reject) => void inner.then(resolve, reject));
    const end = (): void => void (call.ended = true);
    void call.then(end, end);
    call.seen = false;
    return call;
  }

  override then<A = T, B = never>(
    onEnd?: ((value: T) => A | PromiseLike<A>) | null,
    onError?: ((error: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.seen = true;
    return super.then(onEnd, onError);
  }
}

/** Calls `handle` inside every middleware, the first outermost. */
export function throughMiddleware(
  middleware: readonly MiddlewareDefinition[],
  ctx: StepContext,
  handle: () => unknown,
): Promise<void> {
  const inner = new InnerCalls(ctx, handle);
  const from = async (at: number): Promise<void> => {
    const layer = middleware[at];
    if (!layer) return inner.call();

    const calls: Call[] = [];
    let hasReturned = false;
    const next = (): Promise<void> => {
      if (hasReturned) return refuseLateCall(layer, ctx);
      const call = Call.of(from(at + 1));
      calls.push(call);
      return call;
    };
    try {
      await layer.wrap(ctx, next);
    } catch (error) {
      hasReturned = true;
      // The step must not outlive its attempt, or it would overlap the next message with its key.
      await Promise.allSettled(calls);
      throw error;
    }
    hasReturned = true;
    if (calls.length === 0) warnOfSkip(layer, ctx);
    // If a middleware forgot to await `next`, a step that is still running or has failed must not count as
    // done.
    const unobserved = calls.filter(({ seen, ended }) => !seen || !ended);
    await Promise.allSettled(unobserved);
    await Promise.all(unobserved);
  };
  return from(0).finally(() => inner.throwIfWaiting());
}

/** The calls of `handle` in one attempt. A middleware may swallow or wrap their errors, and may call again. */
class InnerCalls {
  readonly #ctx: StepContext;
  readonly #handle: () => unknown;
  /** What the last call threw. */
  #thrown: { readonly error: unknown } | undefined;
  /** The throttle had no permit for a call, so this attempt makes no further one. */
  #isRefused = false;

  constructor(ctx: StepContext, handle: () => unknown) {
    this.#ctx = ctx;
    this.#handle = handle;
  }

  async call(): Promise<void> {
    if (this.#isRefused && this.#thrown) throw this.#thrown.error;
    const ctx = this.#ctx;
    const sentBefore = ctx.sends?.size ?? 0;
    try {
      await this.#handle();
      this.#thrown = undefined;
    } catch (error) {
      ctx.sends?.truncate(sentBefore);
      // The writes of the failed call are still in the transaction, so it must not commit.
      if (ctx.transaction !== undefined) ctx.forceFailure(error);
      this.#isRefused ||= MustWait.waitIn(error) !== undefined;
      // A wait must not hide an earlier failure, or a step that always fails would never run out of attempts.
      if (!this.#isRefused || !this.#thrown) this.#thrown = { error };
      throw this.#thrown.error;
    }
  }

  /** A step that must wait has not run, so it has neither completed nor failed, whatever a middleware says. */
  throwIfWaiting(): void {
    if (MustWait.waitIn(this.#thrown?.error)) throw this.#thrown?.error;
  }
}

/** The step has been recorded by now, so running it would hide its error and break its key's order. */
function refuseLateCall({ site }: MiddlewareDefinition, ctx: StepContext): Promise<never> {
  const error = new Error(
    `The middleware at ${site} called next() after it had returned, so the step "${ctx.step}" did not run. ` +
      "Return a promise that settles only after next() has.",
  );
  ctx.log.error(error.message);
  const refusal = Promise.reject(error);
  refusal.catch(ignore);
  return refusal;
}

const warned = new WeakSet<MiddlewareDefinition>();

/** Skipping is allowed, as for a filter of duplicates, but a forgotten `next()` looks just the same. */
function warnOfSkip(layer: MiddlewareDefinition, ctx: StepContext): void {
  if (warned.has(layer)) return;
  warned.add(layer);
  ctx.log.warn(
    `The middleware at ${layer.site} returned without calling next(), so the step "${ctx.step}" counts as ` +
      "completed though it did not run. This is logged once.",
  );
}
