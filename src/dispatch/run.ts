import type { Token } from "../define/tokens.js";
import { originOf } from "../records/origin.js";
import type { Progress } from "../records/progress.js";
import type { QueueRecord } from "../records/record.js";
import type { Redaction } from "../redaction/redaction.js";
import type { Registry } from "../registry/registry.js";
import type { Route, Step } from "../registry/route.js";
import { StepContext } from "./context.js";
import type { DispatchDeps } from "./deps.js";
import { Ledger } from "./ledger.js";
import { type Slot, UNLIMITED_SLOT } from "./waiting.js";

/** A record as it arrives. A transport's delivery is one. */
export interface Arrival {
  readonly record: QueueRecord;
  readonly nativeId: string;
  /** Absent outside a worker. */
  readonly source?: string;
  readonly progress: Progress | undefined;
}

/** One delivery on its way through dispatch. */
export class Run {
  readonly registry: Registry;
  readonly deps: DispatchDeps;
  readonly queue: string;
  readonly record: QueueRecord;
  readonly arrival: Arrival;
  readonly slot: Slot;
  readonly ledger: Ledger;

  /** The route of the type that the record names, and its parsed value, once it is decoded. */
  wireRoute: Route | undefined;
  wireValue: unknown;
  /** The id that the envelope or a header gave. */
  wireId: string | undefined;
  /** The route and payload that steps get: the same type, unless it was converted. */
  route: Route | undefined;
  payload: unknown;
  /** What the last conversion returned. If the schema refuses it, an issue may quote its secrets. */
  converted: unknown;

  /** Knows the secrets of every message in its latest batch, since a batch's code sees them all. */
  batchRedaction: Redaction | undefined;

  headers: Readonly<Record<string, string>> | undefined;
  values: Map<Token, unknown> | undefined;
  /**
   * Set once the worker has abandoned the delivery. No further step starts, and the result of the running one
   * is ignored.
   */
  aborted: Error | undefined;
  /**
   * Ends the wait of a parked message when it is aborted. On a busy path, assign it from a variable: V8 allocates a
   * function literal that is assigned to a property in the old heap, where it keeps the message alive.
   */
  onAbort: (() => void) | undefined;
  #context: StepContext | undefined;

  constructor(
    registry: Registry,
    deps: DispatchDeps,
    queue: string,
    arrival: Arrival,
    slot = UNLIMITED_SLOT,
  ) {
    this.registry = registry;
    this.deps = deps;
    this.queue = queue;
    this.record = arrival.record;
    this.arrival = arrival;
    this.slot = slot;
    this.ledger = new Ledger(arrival.progress, arrival.record.replay);
  }

  get id(): string {
    return this.record.id ?? this.wireId ?? this.arrival.nativeId;
  }

  /** The identity that the inbox uses if the sender gave no id. Outside a worker there is none. */
  get origin(): string | undefined {
    const { source } = this.arrival;
    return source === undefined ? undefined : originOf(this, source);
  }

  get attempt(): number {
    return this.ledger.attempt;
  }

  /** A fresh `ctx` for the code that runs next: a step's, or with no step a validator's or a conversion's. */
  enter(step?: Step): StepContext {
    return (this.#context = new StepContext(this, step));
  }

  /** Applies the time-out to user code outside a step, such as a validator. */
  watch<T>(work: PromiseLike<T>): Promise<T> {
    const target = { abort: (reason: Error) => this.#context?.abort(reason) };
    return this.deps.watchdog.watch(work, this.registry.settings.timeout, target);
  }

  abort(reason: Error): void {
    this.aborted ??= reason;
    this.#context?.abort(reason);
    this.onAbort?.();
  }
}
