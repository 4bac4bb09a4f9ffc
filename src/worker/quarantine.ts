// A worker that dies cannot say which message killed it. So every message that it held becomes a suspect and
// runs alone, having first stored that it does. If that note is found again, the message is the killer.
import type { ErrorInfo } from "../base/describe-error.js";
import type { Progress } from "../records/progress.js";
import type { Delivery } from "../transports/contract.js";

/** One death could be a coincidence, such as a deployment that ran out of patience. */
const FATAL_CRASHES = 2;

export const CRASHED: ErrorInfo = {
  name: "WorkerCrashed",
  message:
    "The worker process died twice while this message ran alone. Look in the worker's output for an exit, " +
    "an uncaught error or a lack of memory.",
  stack: "",
};

/** The progress to store before the delivery runs alone; undefined if it is no suspect. */
export function suspicion({ interrupted, progress }: Delivery): Progress | undefined {
  if (!interrupted && progress?.suspect === undefined) return undefined;
  const crashes = (progress?.crashes ?? 0) + Number(interrupted && progress?.suspect === "running");
  return { attempts: 0, completed: [], failures: [], ...progress, suspect: "running", crashes };
}

export function hasCrashedTooOften(suspect: Progress): boolean {
  return (suspect.crashes ?? 0) >= FATAL_CRASHES;
}

/** For a suspect that is handed back before its trial has ended. */
export function stillSuspect(progress: Progress): Progress {
  return { ...progress, suspect: "waiting" };
}
