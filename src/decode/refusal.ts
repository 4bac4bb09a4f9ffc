import { shareAcrossCopies } from "../base/shared-error.js";
import { deferralOf, isRetryLater } from "../define/errors.js";
import type { Issue, Reason } from "../records/letter.js";

/**
 * Bytes or a payload that can never be accepted as they are. A worker makes a dead letter of it, and
 * `send` throws it. Its message may name fields, offsets and type names, but quotes no value.
 */
export class Refusal extends Error {
  override readonly name: string;
  readonly reason: Extract<Reason, "malformed" | "too-large" | "unknown-type" | "invalid">;
  readonly issues: readonly Issue[];
  /** The type that the record names, if it could be read. A registered type is given by its registered name. */
  readonly type: string | undefined;
  /** The id in the envelope or a header, if it could be read. */
  readonly messageId: string | undefined;

  static {
    shareAcrossCopies(this, "Refusal");
  }

  constructor(
    reason: Refusal["reason"],
    message: string,
    details: { issues?: readonly Issue[]; type?: string | undefined; messageId?: string | undefined } = {},
  ) {
    super(message);
    this.name = NAMES[reason];
    this.reason = reason;
    this.issues = details.issues ?? [];
    this.type = details.type;
    this.messageId = details.messageId;
  }
}

/** What `send` throws for a payload that its schema refuses. `issues` has the path and message of each. */
export class InvalidPayloadError extends Refusal {
  static {
    shareAcrossCopies(this, "InvalidPayloadError");
  }

  constructor(message: string, details: { issues?: readonly Issue[]; type?: string | undefined } = {}) {
    super("invalid", message, details);
  }
}

const NAMES = {
  malformed: "MalformedMessage",
  "too-large": "MessageTooLarge",
  "unknown-type": "UnknownType",
  invalid: "InvalidPayload",
};

/** Issues as one line: `GroupId: expected string; StatusValue: required`. */
export function listIssues(issues: readonly Issue[]): string {
  return issues.map(({ path, message }) => (path ? `${path}: ${message}` : message)).join("; ");
}

/** Whether user code threw a RetryLaterError or a DeferError, which is no reason to refuse the message. */
export function asksToWait(thrown: unknown): boolean {
  return isRetryLater(thrown) || deferralOf(thrown) !== undefined;
}
