import { isThenable, type MaybeAsync } from "../base/maybe-async.js";
import type { Throttle } from "../define/throttle.js";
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
      return recordError(run, step, ctx, error);
    }
  }
  if (!answer) return record(run, step, ctx, DECLINED);
  if (answer === true || !isThenable(answer)) return admit(run, step, ctx);
  return run.deps.watchdog.watch(answer, step.timeout, ctx).then(
    (isTaken) => (isTaken ? admit(run, step, ctx) : record(run, step, ctx, DECLINED)),
    (error: unknown) => recordError(run, step, ctx, error),
  );
}

/** The step has taken the message. Its breaker and its throttle decide whether it may run now. */
function admit(run: Run, step: Step, ctx: StepContext): MaybeAsync<StepResult> {
  ctx.isTaken = true;
  try {
    ctx.throwIfAborted();
  } catch (error) {
    return recordError(run, step, ctx, error);
  }
  const wait = run.deps.breaker?.admit(step, run, "handle");
  if (wait) return record(run, step, ctx, wait);
  return step.throttle ? throttle(run, step, ctx, step.throttle) : new Attempt(run, step, ctx).start();
}

async function throttle(run: Run, step: Step, ctx: StepContext, limit: Throttle): Promise<StepResult> {
  const { ledger, deps } = run;
  try {
    const key = throttleKeyOf(run, step, ctx);
    ctx.throttleKey = isThenable(key) ? await key : key;
  } catch (error) {
    return recordError(run, step, ctx, error);
  }
  // A batch is throttled as a whole, inside its items' middleware.
  if (!deps.throttles || step.batch) return new Attempt(run, step, ctx).start();
  const line = JSON.stringify([limit.name, ctx.throttleKey]);
  const behind = ledger.follow(step, line);
  if (behind) return record(run, step, ctx, behind);
  const admission = await deps.throttles.admit(throttleRequest(limit, step, ctx));
  if (admission.kind === "permit") return new Attempt(run, step, ctx, admission).start();
  record(run, step, ctx, admission);
  ledger.lead(step, line);
  return admission;
}

/** An admitted step: its transaction, middleware and `handle`, and then its sends. */
class Attempt {
  readonly #run: Run;
  readonly #step: Step;
  readonly #ctx: StepContext;
  readonly #permit: Permit | undefined;
  #observation: Observation | undefined;

  constructor(run: Run, step: Step, ctx: StepContext, permit?: Permit) {
    this.#run = run;
    this.#step = step;
    this.#ctx = ctx;
    this.#permit = permit;
  }

  start(): MaybeAsync<StepResult> {
    let running: PromiseLike<unknown> | undefined;
    try {
      // A batch is observed as a whole.
      if (!this.#step.batch) this.#observation = this.#run.deps.observe?.(this.#step, [this.#run]);
      running = this.#observation ? this.#observation.within(() => this.#execute()) : this.#execute();
    } catch (error) {
      return this.#fail(error);
    }
    if (!running) return this.#publish();
    return running.then(
      () => this.#publish(),
      (error: unknown) => this.#fail(error),
    );
  }

  #execute(): PromiseLike<unknown> | undefined {
    const step = this.#step;
    if (!step.transaction || step.batch) return this.#call();
    return inTransaction(step.transaction, step, [this.#ctx], () => this.#call());
  }

  /** Middleware and `handle`, under the step's time-out. */
  #call(): PromiseLike<unknown> | undefined {
    const { registry, deps } = this.#run;
    const ctx = this.#ctx;
    ctx.open();
    const result =
      registry.middleware.length === 0
        ? this.#handle()
        : throughMiddleware(registry.middleware, ctx, () => this.#handle());
    return isThenable(result) ? deps.watchdog.watch(result, this.#step.timeout, ctx) : undefined;
  }

  #handle(): unknown {
    const step = this.#step;
    if (step.batch) return this.#run.deps.batches?.join(step, step.batch, this.#ctx);
    const delayed = startHandle(this.#ctx, this.#permit);
    return delayed ? delayed.then(() => this.#handle()) : step.handle(this.#run.payload, this.#ctx);
  }

  /** A transaction has stored its sends already. */
  #publish(): MaybeAsync<StepResult> {
    try {
      this.#ctx.close();
    } catch (error) {
      return this.#fail(error);
    }
    this.#permit?.release();
    if (!this.#ctx.hasSends) return this.#end(COMPLETED);
    const send = async (): Promise<void> => this.#run.deps.publish(await this.#ctx.takeSends(), this.#run);
    return (this.#observation ? this.#observation.within(send) : send()).then(
      () => this.#end(COMPLETED),
      (error: unknown) => this.#fail(error),
    );
  }

  #fail(error: unknown): MaybeAsync<StepResult> {
    const result = resultOfError(this.#run.ledger, this.#step, error);
    const pausing = this.#permit && honorPause(this.#permit, error);
    return pausing ? pausing.then(() => this.#end(result)) : this.#end(result);
  }

  #end(result: StepResult): StepResult {
    this.#permit?.release();
    this.#observation?.end(result);
    return record(this.#run, this.#step, this.#ctx, result);
  }
}

function recordError(run: Run, step: Step, ctx: StepContext, error: unknown): StepResult {
  return record(run, step, ctx, resultOfError(run.ledger, step, error));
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
