import type { Run } from "../dispatch/run.js";
import type { Outcome } from "../dispatch/outcome.js";
import type { Progress } from "../records/progress.js";
import type { Delivery } from "../transports/contract.js";
import type { Line } from "./scheduler.js";

/** A delivery, from its arrival at a worker until it is settled or lost. */
export interface Job {
  readonly delivery: Delivery;
  readonly queue: string;
  readonly line: Line<Job>;
  /** Set if it must run alone. */
  readonly suspect: Progress | undefined;
  /** How often the process had stood still when it arrived. */
  readonly pauses: number;
  state: "waiting" | "running" | "settling" | "over";
  /** It holds one of the scheduler's slots. */
  hasSlot: boolean;
  run: Run | undefined;
  /** Undefined for a delivery that is handed back. */
  outcome: Outcome | undefined;
}

/** What one run of a worker has done. */
export interface Totals {
  handled: number;
  /** Dropped by `onUnknown` or `onUnhandled`. */
  ignored: number;
  /** Failed attempts that were set to be tried again. */
  retried: number;
  dead: number;
}

/** Which total a settled job adds to. One that only waited for a breaker or was handed back adds to none. */
export function tally({ outcome, run }: Job): keyof Totals | undefined {
  if (outcome?.kind === "done") return outcome.ignored ? "ignored" : "handled";
  if (outcome?.kind === "retry") return run?.ledger.newFailures.length ? "retried" : undefined;
  return outcome?.kind;
}
