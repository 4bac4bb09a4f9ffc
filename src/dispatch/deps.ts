import type { Logger } from "pino";
import type { Throttle } from "../define/throttle.js";
import type { DatabaseToken } from "../define/tokens.js";
import type { Step } from "../registry/route.js";
import type { Addressed } from "../sending/pending-sends.js";
import type { Batches } from "./batches.js";
import type { StepResult } from "./ledger.js";
import type { Run } from "./run.js";
import type { Services } from "./services.js";
import type { Ticket, Wait } from "./waiting.js";
import type { Watchdog } from "./watchdog.js";

/** What dispatch needs from its host: a worker, the test harness, or a dry run, which runs no step. */
export interface DispatchDeps {
  readonly log: Logger;
  readonly services: Services;
  readonly watchdog: Watchdog;
  /** Resolves once the messages are stored. Rejects with `MustWait` if the broker cannot take them now. */
  publish(messages: readonly Addressed[], run: Run): Promise<void>;
  readonly breaker?: StepBreaker | undefined;
  readonly throttles?: StepThrottles | undefined;
  readonly batches?: Batches | undefined;
  readonly transactions?: StepTransactions | undefined;
  /** Told when a step starts for one message, or for a batch. Undefined if nothing is watching. */
  readonly observe?: ((step: Step, runs: readonly Run[]) => Observation | undefined) | undefined;
}

export interface Observation {
  /** Calls `work` with the step's span active. */
  within<T>(work: () => T): T;
  end(result: StepResult): void;
}

/** Holds messages back from a step that keeps failing. */
export interface StepBreaker {
  /** Undefined lets the message through. `stage` is the code that is about to be called. */
  admit(step: Step, run: Run, stage: "canHandle" | "handle"): Wait | undefined;
  /** Called with every result of the step. Undefined means that the run was aborted. */
  ended(step: Step, run: Run, result: StepResult | undefined, isTaken: boolean): void;
}

export interface StepThrottles {
  /** Never rejects: while the shared counter cannot be reached, steps wait. */
  admit(request: ThrottleRequest): Promise<Permit | Wait>;
}

export interface ThrottleRequest {
  readonly throttle: Throttle;
  readonly key: string | null;
  readonly queue: string;
  /** The throttle has reserved a time for it before. */
  readonly isReserved: boolean;
  readonly canPark: boolean;
  /** From the last answer, if the step has been parked since. */
  readonly ticket: Ticket | undefined;
}

/** Permission for one call of `handle`. It counts against `localConcurrency` until it is released. */
export interface Permit {
  readonly kind: "permit";
  /** Call this straight before `handle`. False if the permit is too old, or was used already. */
  use(): boolean;
  /** Makes the permit usable again, or returns how long that would take. */
  renew(): Promise<Wait | undefined>;
  /** Lets no step of this throttle and key start for `ms`, on any worker. */
  pause(ms: number): Promise<void>;
  release(): void;
}

/** The inbox: runs steps in a transaction of the user's database, once for each message. */
export interface StepTransactions {
  /**
   * Opens a transaction, stores a mark for each run, calls `body` with those that had none, stores the
   * messages that it returns, and commits. If every run has a mark, it resolves without calling `body`.
   *
   * If `body` rejects, it rolls back and rejects with the same error, and code that is still running must not
   * be able to write. It rejects with `MustWait` for an error that should not use up an attempt.
   */
  run(work: TransactionWork): Promise<void>;
}

export interface TransactionWork {
  readonly database: DatabaseToken;
  readonly step: Step;
  /** One, or the items of a batch, all of one queue. Of two with the same mark, only the first is unmarked. */
  readonly runs: readonly Run[];
  /** `transaction` is the library's own object. It applies the step's time-out, and gives what each run sent. */
  readonly body: (
    transaction: unknown,
    unmarked: readonly Run[],
  ) => Promise<ReadonlyMap<Run, readonly Addressed[]>>;
}
