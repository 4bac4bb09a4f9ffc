import type { ErrorInfo } from "../base/describe-error.js";
import { checkFormat } from "../base/format-version.js";
import type { RecordJson } from "./record-json.js";

export const LETTER_FORMAT = 1;

export const REASONS = [
  "malformed",
  "too-large",
  "unknown-type",
  "invalid",
  "unhandled",
  "rejected",
  "failed",
  "crashed",
] as const;

/** Why a message became a dead letter. */
export type Reason = (typeof REASONS)[number];

/** One thing wrong with a payload. */
export interface Issue {
  /** Dotted, as in `items.0.price`; empty for the payload as a whole. */
  readonly path: string;
  readonly message: string;
}

/** A step that gave up. */
export interface Failure {
  /** Null if it was code before any step, such as a validator. */
  readonly step: string | null;
  readonly reason: Reason;
  readonly error: ErrorInfo;
  readonly attempts: number;
}

/** A record that could not be handled, with the reason. Plain JSON, stored and exported as it is. */
export interface Letter extends RecordJson {
  /** The version of this format. */
  readonly version: number;
  /** From the source record and its replay count, so a redelivery writes the same letter. */
  readonly id: string;
  /** `ctx.id`: the same on every retry and replay. */
  readonly messageId: string;
  readonly queue: string;
  /** The type that the record names, wherever it does; null if it names none. */
  readonly type: string | null;
  readonly reason: Reason;
  /** A fingerprint shared by letters that failed the same way. */
  readonly cause: string;
  readonly step: string | null;
  readonly completed: readonly string[];
  /** Every step that gave up. The first fills `reason`, `step`, `error` and `attempts`. */
  readonly failures: readonly Failure[];
  readonly error: ErrorInfo;
  readonly issues: readonly Issue[];
  readonly attempts: number;
  readonly replays: number;
  readonly failedAt: string;
  /** Where the record stood: its row, its job, or its partition and offset. */
  readonly source: string;
  /** The type named outside the body, if any. */
  readonly recordType?: string;
  /** The name of the plain BullMQ job, if it was one. */
  readonly jobName?: string;
  /** Paths of the payload that are masked unless revealed. */
  readonly redact?: readonly string[];
  /** Set on a view in which something was masked. Such a letter is never stored: `import` refuses it. */
  readonly masked?: true;
  /** The body before the first edit, once an edited letter has failed again. */
  readonly originalBody?: string | null;
  /** The same, when those bytes are not UTF-8. */
  readonly originalBodyBase64?: string;
}

/** Reads a letter that a store wrote with `JSON.stringify`. */
export function parseLetter(json: string): Letter {
  const letter = JSON.parse(json) as Letter;
  if (letter.version !== LETTER_FORMAT)
    checkFormat(`Dead letter ${letter.id}`, letter.version, LETTER_FORMAT);
  return letter;
}
