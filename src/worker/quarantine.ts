// Crash isolation. A worker that dies cannot report which message caused the crash. So every message that it
// held becomes a suspect: a crash marker is stored with it, and it then runs alone. If the marker is still
// there at the next delivery, that crash is counted against the message.
import type { ErrorInfo } from "../base/describe-error.js";
import type { Progress } from "../records/progress.js";
import type { Delivery } from "../transports/contract.js";

/** One crash could be a coincidence, such as a SIGKILL during a deployment. */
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

/** The progress for a suspect that is returned to the queue before its isolated run has ended. */
export function stillSuspect(progress: Progress): Progress {
  return { ...progress, suspect: "waiting" };
}
