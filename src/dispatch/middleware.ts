import type { MiddlewareDefinition } from "../define/steps.js";
import type { StepContext } from "./context.js";

/** What `next` returns: a promise that notes whether anyone has looked at it. */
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
  const from = async (at: number): Promise<void> => {
    const layer = middleware[at];
    if (!layer) return handleOnce(ctx, handle);

    const calls: Call[] = [];
    const next = (): Promise<void> => {
      const call = Call.of(from(at + 1));
      calls.push(call);
      return call;
    };
    try {
      await layer.wrap(ctx, next);
    } catch (error) {
      // The step must not outlive its attempt, or it would overlap the next message with its key.
      await Promise.allSettled(calls);
      throw error;
    }
    // A middleware that forgot to await `next` must not let a step that runs on, or has failed, count as done.
    for (const call of calls.filter(({ seen, ended }) => !seen || !ended)) await call;
  };
  return from(0);
}

/** A middleware may swallow the error or call again: either way, a failed call's sends are dropped. */
async function handleOnce(ctx: StepContext, handle: () => unknown): Promise<void> {
  const sentBefore = ctx.sends?.size ?? 0;
  try {
    await handle();
  } catch (error) {
    ctx.sends?.truncate(sentBefore);
    throw error;
  }
}
