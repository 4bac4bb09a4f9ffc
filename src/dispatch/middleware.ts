import { ignore } from "../base/maybe-async.js";
import type { MiddlewareDefinition } from "../define/steps.js";
import type { StepContext } from "./context.js";

/** Calls `handle` inside every middleware, the first outermost. */
export function throughMiddleware(
  middleware: readonly MiddlewareDefinition[],
  ctx: StepContext,
  handle: () => unknown,
): Promise<void> {
  const from = async (at: number): Promise<void> => {
    const layer = middleware[at];
    if (!layer) return handleOnce(ctx, handle);

    const unfinished = new Set<Promise<void>>();
    const next = (): Promise<void> => {
      const inner = from(at + 1).finally(() => unfinished.delete(inner));
      unfinished.add(inner);
      inner.catch(ignore);
      return inner;
    };
    await layer.wrap(ctx, next);
    // A middleware that forgot to await `next` must not let the step count as done while it still runs.
    for (const inner of [...unfinished]) await inner;
  };
  return from(0);
}

/** A middleware may swallow the error or call again: either way, a failed call's sends are dropped. */
async function handleOnce(ctx: StepContext, handle: () => unknown): Promise<void> {
  const sentBefore = ctx.outbox?.size ?? 0;
  try {
    await handle();
  } catch (error) {
    ctx.outbox?.truncate(sentBefore);
    throw error;
  }
}
