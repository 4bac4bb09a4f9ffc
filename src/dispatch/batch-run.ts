import { inOwnContext } from "../base/async-context.js";
import { ignore, isThenable } from "../base/maybe-async.js";
import { asksToWait } from "../decode/refusal.js";
import { isPermanent } from "../define/errors.js";
import type { BatchItem, BatchOptions } from "../define/steps.js";
import { shareSecrets } from "../redaction/run.js";
import type { Step } from "../registry/route.js";
import type { StepContext } from "./context.js";
import type { Permit } from "./deps.js";
import { COMPLETED, resultOfError } from "./ledger.js";
import { honorPause, inTransaction, startHandle, throttleRequest } from "./stages.js";
import { MustWait, type Ticket } from "./waiting.js";

/** A message in a batch. */
export interface Item {
  /** The `ctx` of its middleware. Each call of `handle` gets one of its own. */
  readonly ctx: StepContext;
  state: "waiting" | "in a call" | "ended";
  end(failure?: { readonly error: unknown }): void;
}

/** Items that were in a call which threw. Any of them may be the cause. */
interface FailedCall {
  readonly items: readonly Item[];
  readonly error: unknown;
  /** The call had one item. Otherwise the cause may be an item that has been aborted since. */
  readonly wasAlone: boolean;
}

/** Undoes a transaction in which some item must not take effect. */
const ROLLBACK = new Error("The batch is rolled back, and runs again without the items that failed.");

/** Takes one batch to its end, in one slot: throttle, transaction, `handle`, and smaller calls after a throw. */
export class BatchRun {
  readonly #step: Step;
  readonly #options: BatchOptions<unknown>;
  readonly #jitter = Math.random();
  #releaseSlot: () => void = ignore;
  /**
   * How many more calls may fail in a row before this counts as an outage, and the search for bad items ends.
   */
  #patience = 0;
  #fullPatience = 0;

  constructor(step: Step, options: BatchOptions<unknown>) {
    this.#step = step;
    this.#options = options;
  }

  /** Ends every item, and never rejects. */
  async run(items: readonly Item[]): Promise<void> {
    const [first] = items;
    if (!first) return;
    shareSecrets(items.map(({ ctx }) => ctx.run));
    this.#releaseSlot = await first.ctx.run.slot.borrow();
    this.#patience = this.#fullPatience = 2 * Math.ceil(Math.log2(items.length));
    try {
      const failed = await this.#attempt(items);
      if (failed) await this.#isolate(failed);
    } catch (error) {
      for (const item of items) item.end({ error });
    } finally {
      this.#releaseSlot();
    }
  }

  /** Bisects a failed call until the failing items are isolated. */
  async #isolate({ items, error, wasAlone }: FailedCall): Promise<void> {
    if (wasAlone) {
      if (items[0]) this.#fail(items[0], error);
      return;
    }
    const middle = Math.ceil(items.length / 2);
    for (const half of [items.slice(0, middle), items.slice(middle)]) {
      if (this.#patience > 0) {
        const failed = await this.#attempt(half);
        this.#patience = failed ? this.#patience - 1 : this.#fullPatience;
        if (failed) await this.#isolate(failed);
        continue;
      }
      // Each item uses up an attempt. One that would become a dead letter as a result first gets a call of
      // its own.
      for (const item of half) {
        const isLast = isPermanent(error) || item.ctx.run.ledger.isLastAttempt(this.#step);
        const failed = isLast ? await this.#attempt([item]) : { error };
        if (failed) this.#fail(item, failed.error);
      }
    }
  }

  /** With a jitter each, the items would come back as many small batches, and an outage would get many calls. */
  #fail(item: Item, error: unknown): void {
    item.ctx.run.ledger.jitter = this.#jitter;
    item.end({ error });
  }

  /** Ends those of `given` whose result is certain. It calls again after a rollback, without the items at issue. */
  async #attempt(given: readonly Item[]): Promise<FailedCall | undefined> {
    for (let items = unended(given); items.length > 0; items = unended(items)) {
      let permit: Permit | undefined;
      try {
        permit = await this.#admit(items);
        items = unended(items);
        await inOwnContext(() => this.#call(items, permit));
      } catch (error) {
        if (error === ROLLBACK) continue;
        if (permit) await honorPause(permit, error);
        const appliesToAll = MustWait.waitIn(error) !== undefined || asksToWait(error);
        if (!appliesToAll) return { items: unended(items), error, wasAlone: items.length === 1 };
        for (const item of items) item.end({ error });
      } finally {
        permit?.release();
      }
    }
    return undefined;
  }

  /** A batch counts as one call. It holds no slot while it waits. */
  async #admit(items: readonly Item[]): Promise<Permit | undefined> {
    const { throttle } = this.#step;
    const ctx = items[0]?.ctx;
    const throttles = ctx?.run.deps.throttles;
    if (!throttle || !throttles) return undefined;
    for (let ticket: Ticket | undefined; ;) {
      const request = throttleRequest(throttle, this.#step, ctx);
      const isReserved = request.isReserved || ticket !== undefined;
      const admission = await throttles.admit({ ...request, isReserved, ticket });
      if (admission.kind === "permit" || admission.ticket !== ticket) ticket?.leave();
      if (admission.kind === "permit") return admission;
      const waiting = (ticket = admission.ticket);
      if (!waiting) throw new MustWait(admission);
      this.#releaseSlot();
      await new Promise<void>((resolve) => waiting.list.sleep(waiting, resolve));
      this.#releaseSlot = await ctx.run.slot.borrow();
    }
  }

  async #call(items: readonly Item[], permit: Permit | undefined): Promise<void> {
    const step = this.#step;
    const contexts = items.map(({ ctx }) => ctx.fork());
    const [first] = contexts;
    if (!first) return;
    const failures = new Map<StepContext, { readonly error: unknown }>();
    const runs = contexts.map(({ run }) => run);
    const observation = first.run.deps.observe?.(step, runs);
    const work = (): Promise<void> =>
      step.transaction
        ? inTransaction(step.transaction, step, contexts, async (unmarked) => {
            await this.#handle(unmarked, permit, failures);
            if (failures.size > 0 || runs.some(({ aborted }) => aborted)) throw ROLLBACK;
          })
        : this.#handle(contexts, permit, failures);

    for (const item of items) item.state = "in a call";
    let isDone = false;
    try {
      await (observation ? observation.within(work) : work());
      isDone = true;
      observation?.end(COMPLETED);
    } catch (error) {
      observation?.end(resultOfError(first.run.ledger, step, error));
      // If a call threw, its `fail` reports are unreliable, unless the throw is the rollback that `fail`
      // itself caused.
      if (error !== ROLLBACK) failures.clear();
      throw error;
    } finally {
      for (const [at, item] of items.entries()) {
        const ctx = contexts[at] ?? first;
        const aborted = ctx.decided ? undefined : ctx.run.aborted;
        const failure = failures.get(ctx) ?? (aborted && { error: aborted });
        ctx.end();
        item.state = "waiting";
        if (isDone && !failure) item.ctx.adopt(ctx);
        if (isDone || failure) item.end(failure);
      }
      if (permit)
        await Promise.all([...failures.values()].flatMap(({ error }) => honorPause(permit, error) ?? []));
    }
  }

  async #handle(
    contexts: readonly StepContext[],
    permit: Permit | undefined,
    failures: Map<StepContext, { readonly error: unknown }>,
  ): Promise<void> {
    const [first] = contexts;
    if (!first) return;
    for (;;) {
      // An abort is about one item, and is no reason to fail the others.
      if (contexts.some(({ run }) => run.aborted)) throw ROLLBACK;
      const delayed = startHandle(first, permit);
      if (!delayed) break;
      await delayed;
    }
    let isRunning = true;
    const items = contexts.map((ctx): BatchItem<unknown> => {
      ctx.open();
      const fail = (error: unknown): void => {
        if (isRunning) failures.set(ctx, { error });
        else ctx.log.error("fail() was called after the batch's handle had returned, and has no effect.");
      };
      return { payload: ctx.run.payload, ctx, fail };
    });
    const abort = (reason: Error): void => contexts.forEach((ctx) => ctx.abort(reason));
    try {
      const result = this.#options.handle(items);
      if (isThenable(result)) await first.run.deps.watchdog.watch(result, this.#step.timeout, { abort });
      if (!this.#step.transaction) return;
      // A send that is refused is the failure of its own item, which must be known before the commit.
      for (const ctx of contexts)
        if (ctx.hasSends) await ctx.checkSends().catch((error: unknown) => failures.set(ctx, { error }));
    } finally {
      isRunning = false;
    }
  }
}

function unended(items: readonly Item[]): Item[] {
  return items.filter(({ state }) => state !== "ended");
}
