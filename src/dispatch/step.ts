import { isThenable, type MaybeAsync } from "../base/maybe-async.js";
import { isPermanent } from "../define/errors.js";
import type { StepContext } from "./context.js";
import { throughMiddleware } from "./middleware.js";
import type { PendingSends } from "../sending/pending-sends.js";
import type { Step } from "../registry/route.js";
import type { Run, DispatchDeps } from "./run.js";

/**
 * Asks a step and, if it says yes, runs it. The result goes in the run's ledger. Returns false only if the
 * step said no, and never throws.
 */
export function offer(run: Run, step: Step): MaybeAsync<boolean> {
  const { ledger } = run;
  if (run.aborted || (!ledger.fresh && ledger.isFinished(step.name))) return true;
  const ctx = run.enter(step.name);
  if (!step.canHandle || (!ledger.fresh && ledger.isTaken(step.name))) return take(run, step, ctx);
  try {
    const answer = step.canHandle(run.payload, ctx);
    if (!answer) return false;
    return isThenable(answer) ? awaitAnswer(run, step, ctx, answer) : take(run, step, ctx);
  } catch (error) {
    return failedToAnswer(run, step, error);
  }
}

function awaitAnswer(run: Run, step: Step, ctx: StepContext, answer: PromiseLike<boolean>): Promise<boolean> {
  return run.deps.watchdog.watch(answer, step.timeout, ctx).then(
    (yes) => (yes ? take(run, step, ctx) : false),
    (error: unknown) => failedToAnswer(run, step, error),
  );
}

function failedToAnswer(run: Run, step: Step, error: unknown): true {
  run.ledger.fail(step.name, error, step.retry, false);
  return true;
}

function take(run: Run, step: Step, ctx: StepContext): MaybeAsync<true> {
  if (run.aborted) return true;
  const { breaker, observeStep } = run.deps;
  const wait = breaker?.wait(step, run.id) ?? 0;
  if (wait > 0) {
    run.ledger.postpone(wait);
    return true;
  }
  try {
    if (observeStep) return observed(run, step, ctx, observeStep);
    const result = call(run, step, ctx);
    return isThenable(result) ? awaitReturn(run, step, ctx, result) : returned(run, step, ctx);
  } catch (error) {
    return failed(run, step, ctx, error);
  }
}

/** Middleware and `handle`. */
function call(run: Run, step: Step, ctx: StepContext): unknown {
  const { middleware } = run.registry;
  ctx.openSends();
  return middleware.length === 0
    ? step.handle(run.payload, ctx)
    : throughMiddleware(middleware, ctx, () => step.handle(run.payload, ctx));
}

/** An observer gets the whole step, with its time-out and its sends, as one promise. */
function observed(
  run: Run,
  step: Step,
  ctx: StepContext,
  observe: NonNullable<DispatchDeps["observeStep"]>,
): Promise<true> {
  const perform = async (): Promise<void> => {
    const result = call(run, step, ctx);
    if (isThenable(result)) await run.deps.watchdog.watch(result, step.timeout, ctx);
    await finish(run, step, ctx);
  };
  return settled(run, step, ctx, observe(step, ctx, perform));
}

/** One promise for the time-out and all that follows it. */
function awaitReturn(run: Run, step: Step, ctx: StepContext, result: PromiseLike<unknown>): Promise<true> {
  return new Promise((resolve) => {
    const onReturn = (): void => resolve(returned(run, step, ctx));
    const onThrow = (error: unknown): void => resolve(failed(run, step, ctx, error));
    run.deps.watchdog.follow(result, step.timeout, ctx, onReturn, onThrow);
  });
}

function returned(run: Run, step: Step, ctx: StepContext): MaybeAsync<true> {
  try {
    const sending = finish(run, step, ctx);
    return sending ? settled(run, step, ctx, sending) : succeeded(run, step);
  } catch (error) {
    return failed(run, step, ctx, error);
  }
}

function settled(run: Run, step: Step, ctx: StepContext, work: Promise<void>): Promise<true> {
  return work.then(
    () => succeeded(run, step),
    (error: unknown) => failed(run, step, ctx, error),
  );
}

function finish(run: Run, step: Step, ctx: StepContext): Promise<void> | undefined {
  ctx.closeSends();
  // Code that sees its signal aborted may return early, so its return proves nothing.
  if (run.aborted) throw run.aborted;
  return ctx.sends && publish(run, step, ctx, ctx.sends);
}

async function publish(run: Run, step: Step, ctx: StepContext, sends: PendingSends): Promise<void> {
  const { deps } = run;
  // An async schema or codec is user code too.
  await deps.publish(await deps.watchdog.watch(sends.contents(), step.timeout, ctx));
}

function succeeded(run: Run, step: Step): true {
  run.ledger.complete(step.name);
  run.deps.breaker?.ended(step, run.id, "succeeded");
  return true;
}

function failed(run: Run, step: Step, ctx: StepContext, error: unknown): true {
  ctx.closeSends();
  if (!run.aborted) run.ledger.fail(step.name, error, step.retry, true);
  // A rejection is about the message, and says nothing of the step's health.
  run.deps.breaker?.ended(step, run.id, run.aborted || isPermanent(error) ? "unknown" : "failed");
  return true;
}
