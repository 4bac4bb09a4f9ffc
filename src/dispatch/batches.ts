import { setImmediate } from "node:timers";
import { inCleanContext } from "../base/async-context.js";
import type { BatchOptions } from "../define/steps.js";
import { toText } from "../records/record.js";
import type { Step } from "../registry/route.js";
import { BatchRun, type Item } from "./batch-run.js";
import type { StepContext } from "./context.js";

/** A batch that has not started. */
interface OpenBatch {
  readonly step: Step;
  readonly options: BatchOptions<unknown>;
  readonly queue: string;
  readonly name: string;
  readonly items: Item[];
  readonly keys: Set<string>;
  timer: NodeJS.Timeout | undefined;
}

/** Collects messages into batches. There is one open batch for each step, queue and throttle key. */
export class Batches {
  readonly #forming = new Map<Step, Map<string, OpenBatch>>();
  #waits = true;
  #isFlushDue = false;

  /**
   * Stops waiting for batches to fill: from now on a batch takes only what arrives in the same turn of the
   * event loop.
   */
  stopWaiting(): void {
    this.#waits = false;
    this.flush();
  }

  /** Starts every open batch. */
  flush(): void {
    for (const batch of this.#all()) this.#start(batch);
  }

  /**
   * How many more messages to claim so that a queue's batches fill. It at most doubles what they already
   * hold.
   */
  wanted(queue: string): number {
    if (this.#forming.size === 0) return 0;
    let wanted = 0;
    for (const batches of this.#forming.values()) {
      const batch = batches.values().next().value;
      if (batch?.queue === queue)
        wanted += Math.min(batch.items.length, batch.options.size - batch.items.length);
    }
    return wanted;
  }

  /**
   * Adds a message to a batch, and settles as its own `handle` would have. The message is parked meanwhile.
   */
  async join(step: Step, options: BatchOptions<unknown>, ctx: StepContext): Promise<void> {
    const { run } = ctx;
    ctx.throwIfAborted();
    let failure: { readonly error: unknown } | undefined;
    const ended = new Promise<void>((resolve) => {
      const item: Item = {
        ctx,
        state: "waiting",
        end(result) {
          if (item.state === "ended") return;
          item.state = "ended";
          failure = result;
          if (!result || !run.aborted) ctx.decided = result ? "failed" : "completed";
          resolve();
        },
      };
      const withdraw = (): void => {
        if (item.state === "waiting") item.end({ error: run.aborted });
      };
      run.onAbort = withdraw;
      if (run.slot.isAlone) launch(step, options, [item]);
      else this.#add(step, options, item);
    });
    await ctx.withTimeoutPaused(run.slot.isAlone ? ended : run.slot.park("batch", ended));
    if (failure) throw failure.error;
  }

  #add(step: Step, options: BatchOptions<unknown>, item: Item): void {
    const { run, throttleKey } = item.ctx;
    const name = JSON.stringify([run.queue, throttleKey]);
    const key = run.record.key === null ? undefined : toText(run.record.key);
    let batch = this.#forming.get(step)?.get(name);
    // Transports deliver one message of a key at a time, but delayed messages are outside that order.
    if (batch && key !== undefined && batch.keys.has(key)) {
      this.#start(batch);
      batch = undefined;
    }
    batch ??= this.#open({
      step,
      options,
      queue: run.queue,
      name,
      items: [],
      keys: new Set(),
      timer: undefined,
    });
    batch.items.push(item);
    if (key !== undefined) batch.keys.add(key);
    if (batch.items.length >= options.size) this.#start(batch);
  }

  #open(batch: OpenBatch): OpenBatch {
    const ofStep = this.#forming.get(batch.step) ?? new Map<string, OpenBatch>();
    this.#forming.set(batch.step, ofStep.set(batch.name, batch));
    if (this.#waits) {
      batch.timer = setTimeout(() => this.#start(batch), batch.options.wait);
    } else if (!this.#isFlushDue) {
      this.#isFlushDue = true;
      setImmediate(() => {
        this.#isFlushDue = false;
        this.flush();
      });
    }
    return batch;
  }

  #start({ step, options, name, items, timer }: OpenBatch): void {
    clearTimeout(timer);
    const ofStep = this.#forming.get(step);
    ofStep?.delete(name);
    if (ofStep?.size === 0) this.#forming.delete(step);
    launch(step, options, items);
  }

  #all(): OpenBatch[] {
    return [...this.#forming.values()].flatMap((ofStep) => [...ofStep.values()]);
  }
}

/** A batch belongs to no one message, so it must not inherit the context of the item that filled it. */
function launch(step: Step, options: BatchOptions<unknown>, items: readonly Item[]): void {
  void inCleanContext(() => new BatchRun(step, options).run(items));
}
