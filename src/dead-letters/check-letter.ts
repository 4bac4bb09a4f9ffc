import { checkFormat } from "../base/format-version.js";
import { type Container, isObject } from "../decode/json.js";
import { MASK } from "../decode/mask.js";
import { type Letter, LETTER_FORMAT, REASONS } from "../records/letter.js";

type Test = (value: unknown) => boolean;

const text: Test = (value) => typeof value === "string";
const name: Test = (value) => typeof value === "string" && value !== "";
const count: Test = (value) => Number.isSafeInteger(value) && (value as number) >= 0;
const reason: Test = (value) => REASONS.some((each) => each === value);
// `Buffer.from` skips what is not base64, which would change the bytes in silence.
const base64: Test = (value) =>
  typeof value === "string" && Buffer.from(value, "base64").toString("base64") === value;
const time: Test = (value) => typeof value === "string" && new Date(value).toJSON() === value;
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
const shape =
  (tests: Record<string, Test>): Test =>
  (value) =>
    isObject(value) && Object.entries(tests).every(([field, test]) => test(value[field]));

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
  redact: [ifAny(listOf(text)), "an array of paths"],
  headers: [(value) => isObject(value) && Object.values(value).every(text), "an object of text"],
  rawHeaders: [ifAny(listOf(header)), "an array of [name, value]"],
  body: [ifAny(orNull(text)), "text or null"],
  bodyBase64: [ifAny(base64), "base64"],
  originalBody: [ifAny(orNull(text)), "text or null"],
  originalBodyBase64: [ifAny(base64), "base64"],
};

/**
 * Throws unless `given` is a whole letter that this release can store. `subject` is as in "Letter 3". One that
 * another program wrote may lack the two fields that only postroom knows.
 */
export function checkedLetter(given: unknown, subject: string): Letter {
  const refuse = (why: string): Error => new Error(`${subject} is not a dead letter as exported: ${why}.`);
  if (!isObject(given)) throw refuse("it is not a JSON object");
  const value: Container = { version: LETTER_FORMAT, ...given, source: given.source ?? "an import" };
  if (typeof value.version === "number") checkFormat(subject, value.version, LETTER_FORMAT);
  if (value.masked !== undefined) {
    throw refuse(`it has "${MASK}" in place of its values. Use dlq export, or list with reveal`);
  }
  for (const [field, [test, expected]] of Object.entries(FIELDS)) {
    if (test(value[field])) continue;
    throw refuse(value[field] === undefined ? `${field} is missing` : `${field} must be ${expected}`);
  }
  if ((value.body === undefined) === (value.bodyBase64 === undefined)) {
    throw refuse("it must have one of body and bodyBase64");
  }
  return value as unknown as Letter;
}
