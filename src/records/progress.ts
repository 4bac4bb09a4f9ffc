import type { ErrorInfo } from "../base/describe-error.js";

/**
 * A message's attempts and completed steps, which the transport stores between deliveries. It is plain JSON, and
 * part of each transport's stored format, so older workers must be able to ignore and drop any new field.
 */
export interface Progress {
  /** Deliveries in which something failed. */
  readonly attempts: number;
  /** Steps that succeeded and must not run again. */
  readonly completed: readonly string[];
  readonly failures: readonly StepProgress[];
  /**
   * Set once a worker has crashed while holding the message. It is "running" while the message runs in
   * isolation.
   */
  readonly suspect?: "waiting" | "running" | undefined;
  /** How many workers crashed while the message ran in isolation. */
  readonly crashes?: number | undefined;
}

/** A step that has failed or waited, and has not succeeded since. */
export interface StepProgress {
  /** Null for what runs before any step, such as a validator. */
  readonly step: string | null;
  readonly attempts: number;
  /** Its `canHandle` returned true, so a retry does not call it again. */
  readonly taken?: true | undefined;
  /** The throttle that it waits for, and which has reserved a time for it. */
  readonly throttle?: string | undefined;
  /** When it first threw a DeferError, in epoch milliseconds. */
  readonly deferringSince?: number | undefined;
  /** Set once the step will not be retried. Only a replay runs it again. */
  readonly gaveUp?: "failed" | "rejected" | undefined;
  /** Why it gave up. A transport with limited space may drop this. */
  readonly error?: ErrorInfo | undefined;
}
