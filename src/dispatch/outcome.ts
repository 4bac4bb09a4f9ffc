import type { ErrorInfo } from "../base/describe-error.js";
import { clip } from "../base/describe-error.js";
import type { Refusal } from "../decode/refusal.js";
import type { Failure, Issue, Reason } from "../records/letter.js";
import type { Progress } from "../records/progress.js";
import type { Route } from "../registry/route.js";
import type { Run } from "./run.js";

export type Outcome =
  | { readonly kind: "done"; readonly ignored?: "unknown-type" | "unhandled" }
  | { readonly kind: "retry"; readonly delay: number; readonly progress: Progress }
  | Dead;

/** Why a message becomes a dead letter. Together with its run, this is all that is needed to build one. */
export interface Dead extends Failure {
  readonly kind: "dead";
  /** The type that the record names. */
  readonly type: string | null;
  readonly issues: readonly Issue[];
  readonly failures: readonly Failure[];
}

const DONE: Outcome = { kind: "done" };

/** The outcome once every step has been offered the message. `taken` says whether a handler took it. */
export function conclude(run: Run, taken: boolean): Outcome {
  const { ledger, route } = run;
  if (ledger.waits) ledger.endWaits(run.aborted !== undefined);
  if (run.aborted || ledger.delay !== undefined) {
    return { kind: "retry", delay: ledger.delay ?? 0, progress: ledger.progress() };
  }

  const failures = ledger.givenUp();
  const [first] = failures;
  if (first) return { kind: "dead", type: wireType(run), issues: [], failures, ...first };

  if (taken || !route || (route.chain.length === 0 && route.hasOwnListeners)) return DONE;
  if (run.registry.settings.ignoreUnhandled) return { kind: "done", ignored: "unhandled" };
  return dead(run, "unhandled", { name: "Unhandled", message: whyUnhandled(route), stack: "" });
}

export function refused(run: Run, refusal: Refusal): Outcome {
  const { reason, name, message, issues } = refusal;
  run.wireId ??= refusal.messageId;
  if (reason === "unknown-type" && run.registry.settings.ignoreUnknown)
    return { kind: "done", ignored: reason };
  // The stack would show only postroom's own code.
  const outcome = dead(run, reason, { name, message: clip(message, 2048), stack: "" });
  return { ...outcome, type: run.wireRoute?.type.name ?? refusal.type ?? outcome.type, issues };
}

/** A dead-letter outcome for a reason that is not a step's failure. */
export function dead(run: Run, reason: Reason, error: ErrorInfo): Dead {
  const failures = run.ledger.givenUp();
  return {
    kind: "dead",
    type: wireType(run),
    reason,
    step: null,
    error,
    attempts: run.attempt,
    issues: [],
    failures,
  };
}

function wireType(run: Run): string | null {
  return run.wireRoute?.type.name ?? run.record.type ?? null;
}

function whyUnhandled({ type, chain }: Route): string {
  if (chain.length === 0) {
    return `${type.name} has no handler, listener or rule. Add one, or set onUnhandled: "ignore".`;
  }
  const asked = clip(chain.map((step) => `"${step.name}"`).join(", "), 1024);
  return `No handler took this ${type.name}: ${asked} said no. Add a handler with no canHandle, or set onUnhandled: "ignore".`;
}
