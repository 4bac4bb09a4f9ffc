import type { Logger } from "pino";
import type { Context } from "../define/context.js";
import type { Token } from "../define/tokens.js";
import type { Progress } from "../records/progress.js";
import type { QueueRecord } from "../records/record.js";
import { StepContext } from "./context.js";
import { Ledger } from "./ledger.js";
import type { Addressed } from "../sending/pending-sends.js";
import type { Registry } from "../registry/registry.js";
import type { Route, Step } from "../registry/route.js";
import type { Services } from "./services.js";
import type { Watchdog } from "./watchdog.js";

/** What dispatch needs of whoever runs it: a worker, the test harness or a dry run. */
export interface DispatchDeps {
  readonly log: Logger;
  readonly services: Services;
  readonly watchdog: Watchdog;
  /** Resolves once the messages are stored. */
  publish(messages: readonly Addressed[]): Promise<void>;
  /** Has the last word on each step's `ctx.log`. */
  readonly guardLog?: (log: Logger, run: Run) => Logger;
  readonly breaker?: StepGate | undefined;
  /** Wraps each step that runs, with its time-out and its sends. It must pass a rejection on. */
  readonly observeStep?:
    ((step: Step, ctx: Context, perform: () => Promise<void>) => Promise<void>) | undefined;
}

/** Lets a breaker hold messages back from a step, and tells it how the others fared. */
export interface StepGate {
  /** Milliseconds that this message must wait; 0 lets it through. */
  wait(step: Step, messageId: string): number;
  ended(step: Step, messageId: string, result: "succeeded" | "failed" | "unknown"): void;
}

/** A record as it arrives. A transport's delivery is one. */
export interface Arrival {
  readonly record: QueueRecord;
  readonly nativeId: string;
  readonly progress: Progress | undefined;
}

/** One delivery on its way through dispatch. */
export class Run {
  readonly registry: Registry;
  readonly deps: DispatchDeps;
  readonly queue: string;
  readonly record: QueueRecord;
  readonly ledger: Ledger;
  readonly #arrival: Arrival;

  /** The route of the type that the record names, and its parsed value, once it is decoded. */
  wireRoute: Route | undefined;
  wireValue: unknown;
  /** The id that the envelope or a header gave. */
  wireId: string | undefined;
  /** The route and payload that steps get: the same type, unless it was converted. */
  route: Route | undefined;
  payload: unknown;

  headers: Readonly<Record<string, string>> | undefined;
  values: Map<Token, unknown> | undefined;
  /** Set once the worker has given the delivery up. No further step starts, and the running one is void. */
  aborted: Error | undefined;
  #context: StepContext | undefined;

  constructor(registry: Registry, deps: DispatchDeps, queue: string, arrival: Arrival) {
    this.registry = registry;
    this.deps = deps;
    this.queue = queue;
    this.record = arrival.record;
    this.ledger = new Ledger(arrival.progress, arrival.record.replay);
    this.#arrival = arrival;
  }

  get id(): string {
    return this.record.id ?? this.wireId ?? this.#arrival.nativeId;
  }

  get attempt(): number {
    return this.ledger.attempt;
  }

  /** A fresh `ctx` for the code that runs next. */
  enter(step: string): StepContext {
    return (this.#context = new StepContext(this, step));
  }

  /** The time-out for code that is no step's. */
  watch<T>(work: PromiseLike<T>): Promise<T> {
    const target = { abort: (reason: Error) => this.#context?.abort(reason) };
    return this.deps.watchdog.watch(work, this.registry.settings.timeout, target);
  }

  /** For a message that is done. Its settlement may take a while to store, and must not keep all this alive. */
  dropPayload(): void {
    this.payload = this.wireValue = this.values = this.#context = undefined;
  }

  abort(reason: Error): void {
    this.aborted ??= reason;
    this.#context?.abort(reason);
  }
}
