import { awaited, type Coroutine, isThenable, type MaybeAsync, runCoroutine } from "../base/maybe-async.js";
import { storableError } from "../redaction/run.js";
import type { Step } from "../registry/route.js";
import type { StepContext } from "./context.js";
import type { Observation, Permit } from "./deps.js";
import { COMPLETED, DECLINED, resultOfError, type StepResult } from "./ledger.js";
import { throughMiddleware } from "./middleware.js";
import type { Run } from "./run.js";
import { honorPause, inTransaction, startHandle, throttleKeyOf, throttleRequest } from "./stages.js";

/**
 * The path of a step: canHandle, admission, transaction, middleware, handle, publish, record. It never
 * throws, and it creates no promise unless a stage has to wait.
 */
export function offer(run: Run, step: Step): MaybeAsync<StepResult> {
  const { ledger } = run;
  if (run.aborted || ledger.isFinished(step.name)) return COMPLETED;
  const ctx = run.enter(step);
  let answer: MaybeAsync<boolean> = true;
  if (step.canHandle && !ledger.isTaken(step.name)) {
    const wait = run.deps.breaker?.admit(step, run, "canHandle");
    if (wait) return record(run, step, ctx, wait);
    try {
      answer = step.canHandle(run.payload, ctx);
    } catch (error) {
      return record(run, step, ctx, resultOfError(run.ledger, step, error));
    }
  }
  // Most offers end here, so they are spared the cost of a coroutine.
  return answer ? runCoroutine(pipeline(run, step, ctx, answer)) : record(run, step, ctx, DECLINED);
}

function* pipeline(
  run: Run,
  step: Step,
  ctx: StepContext,
  answer: MaybeAsync<boolean>,
): Coroutine<StepResult> {
  const { breaker, throttles, watchdog } = run.deps;
  let permit: Permit | undefined;
  let observation: Observation | undefined;
  let result: StepResult = COMPLETED;
  try {
    // Ask: an async canHandle has yet to answer.
    if (isThenable(answer) && !(yield watchdog.watch(answer, step.timeout, ctx))) {
      return record(run, step, ctx, DECLINED);
    }
    ctx.isTaken = true;
    ctx.throwIfAborted();

    // Admit. A batch is throttled and observed as a whole, inside its items' middleware.
    const wait = breaker?.admit(step, run, "handle");
    if (wait) return record(run, step, ctx, wait);
    if (step.throttle) ctx.throttleKey = yield* awaited(throttleKeyOf(run, step, ctx));
    if (step.throttle && throttles && !step.batch) {
      const line = JSON.stringify([step.throttle.name, ctx.throttleKey]);
      const behind = run.ledger.follow(step, line);
      if (behind) return record(run, step, ctx, behind);
      const admission = yield* awaited(throttles.admit(throttleRequest(step.throttle, step, ctx)));
      if (admission.kind === "wait") {
        record(run, step, ctx, admission);
        run.ledger.lead(step, line);
        return admission;
      }
      permit = admission;
    }
    if (!step.batch) observation = run.deps.observe?.(step, [run]);

    // Transaction, middleware and handle.
    const running = observation
      ? observation.within(() => execute(run, step, ctx, permit))
      : execute(run, step, ctx, permit);
    if (running) yield running;
    ctx.close();
    permit?.release();

    // Publish. A transaction has stored its sends already.
    if (ctx.hasSends) yield observation ? observation.within(() => publish(run, ctx)) : publish(run, ctx);
  } catch (error) {
    result = resultOfError(run.ledger, step, error);
    const pausing = permit && honorPause(permit, error);
    if (pausing) yield pausing;
    permit?.release();
  }
  observation?.end(result);
  return record(run, step, ctx, result);
}

function execute(run: Run, step: Step, ctx: StepContext, permit?: Permit): PromiseLike<unknown> | undefined {
  if (!step.transaction || step.batch) return call(run, step, ctx, permit);
  return inTransaction(step.transaction, step, [ctx], () => call(run, step, ctx, permit));
}

/** Middleware and `handle`, under the step's time-out. */
function call(run: Run, step: Step, ctx: StepContext, permit?: Permit): PromiseLike<unknown> | undefined {
  const { middleware } = run.registry;
  ctx.open();
  const result =
    middleware.length === 0
      ? handle(run, step, ctx, permit)
      : throughMiddleware(middleware, ctx, () => handle(run, step, ctx, permit));
  return isThenable(result) ? run.deps.watchdog.watch(result, step.timeout, ctx) : undefined;
}

function handle(run: Run, step: Step, ctx: StepContext, permit?: Permit): unknown {
  if (step.batch) return run.deps.batches?.join(step, step.batch, ctx);
  const delayed = startHandle(ctx, permit);
  return delayed ? delayed.then(() => handle(run, step, ctx, permit)) : step.handle(run.payload, ctx);
}

async function publish(run: Run, ctx: StepContext): Promise<void> {
  await run.deps.publish(await ctx.takeSends(), run);
}

/** Every result of a step passes through here. */
function record(run: Run, step: Step, ctx: StepContext, result: StepResult): StepResult {
  ctx.end();
  // An abort does not count as a failure of the step, whatever it made the step throw.
  const counted = run.aborted && result.kind === "failed" && ctx.decided !== "failed" ? undefined : result;
  if (counted) run.ledger.record(step, counted, ctx.isTaken, run.batchRedaction && storableError(run));
  run.deps.breaker?.ended(step, run, counted, ctx.isTaken);
  return result;
}
