// The stages that a single call of `handle` and a batch have in common.
import { andThen, isThenable, type MaybeAsync } from "../base/maybe-async.js";
import { deferralOf } from "../define/errors.js";
import type { Throttle } from "../define/throttle.js";
import type { DatabaseToken } from "../define/tokens.js";
import type { Step } from "../registry/route.js";
import type { Addressed } from "../sending/pending-sends.js";
import type { StepContext } from "./context.js";
import type { Permit, ThrottleRequest } from "./deps.js";
import type { Run } from "./run.js";
import { MustWait } from "./waiting.js";

/** Null stands for the one key that is shared by all messages that have none. */
export function throttleKeyOf(run: Run, step: Step, ctx: StepContext): MaybeAsync<string | null> {
  const given: unknown = step.definition.throttleKey?.(run.payload, ctx);
  return andThen(isThenable(given) ? run.deps.watchdog.watch(given, step.timeout, ctx) : given, (key) => {
    if (key === null || key === undefined) return null;
    if (typeof key === "string" || typeof key === "number" || typeof key === "bigint") return String(key);
    throw new TypeError(`The throttleKey of "${step.name}" must return text or a number, not ${typeof key}.`);
  });
}

export function throttleRequest(throttle: Throttle, step: Step, ctx: StepContext): ThrottleRequest {
  const { queue, ledger, slot } = ctx.run;
  return {
    throttle,
    key: ctx.throttleKey,
    queue,
    isReserved: ledger.isReserved(step.name, throttle.name),
    canPark: slot.canPark,
    ticket: ledger.ticketOf(step),
  };
}

/**
 * The last check before `handle` is called. If it returns a promise, wait for that and check again. A permit
 * is checked this late because middleware and the wait for a connection can outlast it.
 */
export function startHandle(ctx: StepContext, permit: Permit | undefined): Promise<void> | undefined {
  ctx.throwIfAborted();
  const turn = ctx.run.slot.nextTurn();
  if (turn) return ctx.withTimeoutPaused(turn);
  if (!permit || permit.use()) return undefined;
  return ctx.withTimeoutPaused(permit.renew()).then((wait) => {
    if (wait) throw new MustWait(wait);
  });
}

/** Applies the `pauseThrottle` of a DeferError. The permit is held meanwhile, so that no waiting step slips in. */
export function honorPause(permit: Permit, error: unknown): Promise<void> | undefined {
  const deferral = deferralOf(error);
  return deferral?.pauseThrottle ? permit.pause(deferral.delay ?? 1000) : undefined;
}

/**
 * Calls `work` in a transaction of `database`, with those of `contexts` whose message has no mark yet. Their
 * sends are stored in the same transaction.
 */
export async function inTransaction(
  database: DatabaseToken,
  step: Step,
  contexts: readonly StepContext[],
  work: (unmarked: readonly StepContext[]) => unknown,
): Promise<void> {
  const runs = contexts.map(({ run }) => run);
  const transactions = runs[0]?.deps.transactions;
  if (!transactions) throw new Error(`The step "${step.name}" has a transaction, which cannot be run here.`);
  await transactions.run({
    database,
    step,
    runs,
    async body(transaction, unmarkedRuns) {
      const wanted = new Set(unmarkedRuns);
      const unmarked = contexts.filter(({ run }) => wanted.has(run));
      for (const ctx of unmarked) ctx.transaction = transaction;
      await work(unmarked);
      for (const ctx of unmarked) ctx.close();
      const sends = new Map<Run, Addressed[]>();
      for (const ctx of unmarked) if (ctx.hasSends) sends.set(ctx.run, await ctx.takeSends());
      return sends;
    },
  });
  for (const ctx of contexts) ctx.decided = "completed";
}
