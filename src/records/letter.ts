import type { ErrorInfo } from "../base/describe-error.js";
import { checkFormat } from "../base/format-version.js";
import { type RecordJson, recordToJson } from "./record-json.js";
import { parseLarge } from "./large-json.js";
import { type Bytes, NO_HEADERS } from "./record.js";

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
  /**
   * Derived from the source record and its replay count, so that a redelivery writes the same dead letter.
   */
  readonly id: string;
  /** `ctx.id`: the same on every retry and replay. */
  readonly messageId: string;
  readonly queue: string;
  /** The type that the record names, in its body or outside it. Null if it names none. */
  readonly type: string | null;
  readonly reason: Reason;
  /** A fingerprint shared by dead letters that failed the same way. */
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
  /** Where the record was stored: its row, its job, or its partition and offset. */
  readonly source: string;
  /** The type named outside the body, if any. */
  readonly recordType?: string;
  /** The name of the plain BullMQ job, if it was one. */
  readonly jobName?: string;
  /**
   * Set if the sender gave no id. The inbox then uses it instead of the id to deduplicate steps with a
   * `transaction`.
   */
  readonly origin?: string;
  /**
   * Set if the message was ever replayed with `restart`: the id of the dead letter that was last replayed
   * that way.
   */
  readonly restartOf?: string;
  /** Paths of the payload that are masked unless revealed. */
  readonly redact?: readonly string[];
  /**
   * Set if user code built the payload and its `redact` values cannot be located in the body. A masked view then
   * hides the whole body. With "all", it also hides the message id, the headers and the error texts.
   */
  readonly redactWhole?: "body" | "all";
  /** Set on a view in which something was masked. Such a dead letter is never stored: `import` refuses it. */
  readonly masked?: true;
  /** The body before the first edit, once an edited dead letter has failed again. */
  readonly originalBody?: string | null;
  /** Replaces `originalBody` when those bytes are not UTF-8. */
  readonly originalBodyBase64?: string;
}

/** The cause of every placeholder for a damaged dead letter. No fingerprint looks like it. */
export const DAMAGED_CAUSE = "damaged";

/** Where a store keeps a dead letter. The store's `get` and `remove` must find it by this `id`. */
export interface LetterPlace {
  readonly id: string;
  readonly queue: string;
  /** For a store that cannot turn its key back into the id: whether the key belongs to `id`. */
  readonly holds?: (id: string) => boolean;
}

/**
 * Reads a dead letter that a store wrote with `stringifyLarge`. If someone has damaged it since, the result
 * is a placeholder that has the stored bytes as its body, so that it can be listed, exported and discarded
 * like any other. Throws only for a newer format.
 */
export function parseLetter(stored: Bytes | null, place?: LetterPlace): Letter {
  const { id = "unknown", queue = "", holds = (own: string) => !place || own === id } = place ?? {};
  const damaged = (problem: string): Letter => standIn(stored, { id, queue }, problem);
  let value: unknown;
  try {
    value = parseLarge(stored ?? "");
  } catch {
    return damaged(stored === null ? "its data is gone" : "it is not JSON");
  }
  if (!isObject(value)) return damaged("it is not a JSON object");
  // Check the id before the version, because a payload that was pasted over the dead letter may have a `version`
  // of its own.
  if (typeof value.id !== "string" || !holds(value.id)) return damaged("its id is missing or was changed");
  if (typeof value.version === "number") checkFormat(`Dead letter ${value.id}`, value.version, LETTER_FORMAT);
  const problem = letterProblem(value);
  return problem === undefined ? (value as unknown as Letter) : damaged(problem);
}

function standIn(stored: Bytes | null, { id, queue }: LetterPlace, problem: string): Letter {
  const error = {
    name: "DamagedLetter",
    message:
      `Dead letter ${id} is damaged and cannot be replayed: ${problem}. ` +
      "Its body is what the store holds. Export it to keep a copy, then discard it.",
    stack: "",
  };
  return {
    version: LETTER_FORMAT,
    id,
    messageId: id,
    queue,
    type: null,
    reason: "malformed",
    cause: DAMAGED_CAUSE,
    step: null,
    completed: [],
    failures: [{ step: null, reason: "malformed", error, attempts: 0 }],
    error,
    issues: [],
    attempts: 0,
    replays: 0,
    // The original time is unknown, so use the time at which the damage was found.
    failedAt: new Date().toISOString(),
    source: `damaged dead letter ${id}`,
    // The paths to mask were lost with the rest, so any value may be a secret.
    redact: ["*"],
    ...recordToJson({ key: null, headers: NO_HEADERS, body: stored }),
  };
}

type Test = (value: unknown) => boolean;

const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && !Array.isArray(value);
const text: Test = (value) => typeof value === "string";
const name: Test = (value) => typeof value === "string" && value !== "";
const count: Test = (value) => Number.isSafeInteger(value) && (value as number) >= 0;
const reason: Test = (value) => REASONS.some((each) => each === value);
// `Buffer.from` skips what is not base64, which would change the bytes silently.
const base64: Test = (value) =>
  typeof value === "string" && Buffer.from(value, "base64").toString("base64") === value;
/** Matches only times that are valid in every month. Testing it is much faster than creating a Date. */
const PLAIN_TIME =
  /^\d{4}-(?:0[1-9]|1[0-2])-(?:0[1-9]|1\d|2[0-8])T(?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d\.\d{3}Z$/;
const time: Test = (value) =>
  typeof value === "string" && (PLAIN_TIME.test(value) || new Date(value).toJSON() === value);
const orNull =
  (test: Test): Test =>
  (value) =>
    value === null || test(value);
const ifAny =
  (test: Test): Test =>
  (value) =>
    value === undefined || test(value);
const listOf =
  (test: Test): Test =>
  (value) =>
    Array.isArray(value) && value.every((each) => test(each));
const shape = (tests: Record<string, Test>): Test => {
  const fields = Object.entries(tests);
  return (value) => isObject(value) && fields.every(([field, test]) => test(value[field]));
};

const error = shape({ name: text, message: text, stack: text });
const header: Test = (value) =>
  Array.isArray(value) && text(value[0]) && (orNull(text)(value[1]) || shape({ base64 })(value[1]));

const FIELDS: Record<Exclude<keyof Letter, "masked">, readonly [Test, expected: string]> = {
  version: [(value) => value === LETTER_FORMAT, String(LETTER_FORMAT)],
  id: [name, "text"],
  messageId: [text, "text"],
  queue: [text, "text"],
  type: [orNull(text), "text or null"],
  key: [orNull(text), "text or null"],
  keyBase64: [ifAny(base64), "base64"],
  reason: [reason, `one of ${REASONS.join(", ")}`],
  cause: [name, "text"],
  step: [orNull(text), "text or null"],
  completed: [listOf(text), "an array of step names"],
  failures: [
    listOf(shape({ step: orNull(text), reason, error, attempts: count })),
    "an array of { step, reason, error, attempts }",
  ],
  error: [error, "{ name, message, stack }"],
  issues: [listOf(shape({ path: text, message: text })), "an array of { path, message }"],
  attempts: [count, "a whole number"],
  replays: [count, "a whole number"],
  failedAt: [time, "a time such as 2026-12-21T09:30:00.000Z"],
  source: [text, "text"],
  recordType: [ifAny(text), "text"],
  jobName: [ifAny(text), "text"],
  origin: [ifAny(text), "text"],
  restartOf: [ifAny(text), "text"],
  redact: [ifAny(listOf(text)), "an array of paths"],
  redactWhole: [ifAny((value) => value === "body" || value === "all"), '"body" or "all"'],
  headers: [(value) => isObject(value) && Object.values(value).every(text), "an object of text"],
  rawHeaders: [ifAny(listOf(header)), "an array of [name, value]"],
  body: [ifAny(orNull(text)), "text or null"],
  bodyBase64: [ifAny(base64), "base64"],
  originalBody: [ifAny(orNull(text)), "text or null"],
  originalBodyBase64: [ifAny(base64), "base64"],
};

const FIELD_TESTS = Object.entries(FIELDS);

/** Says why `value` is not a whole dead letter, without quoting any of it. Undefined if it is one. */
export function letterProblem(value: Record<string, unknown>): string | undefined {
  for (const [field, [test, expected]] of FIELD_TESTS) {
    if (test(value[field])) continue;
    return value[field] === undefined ? `${field} is missing` : `${field} must be ${expected}`;
  }
  const hasOneBody = (value.body === undefined) !== (value.bodyBase64 === undefined);
  return hasOneBody ? undefined : "it must have one of body and bodyBase64";
}
