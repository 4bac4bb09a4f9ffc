import { checkFormat } from "../base/format-version.js";
import { parseTime } from "../base/moment.js";
import { type Container, isObject } from "../decode/json.js";
import { MASK } from "../redaction/secret-index.js";
import { type Letter, LETTER_FORMAT, letterProblem } from "../records/letter.js";

/**
 * Throws unless `given` is a complete dead letter that this release can store. `subject` names it in the
 * error. One that another program wrote may lack the two fields that only postroom knows.
 */
export function checkedLetter(given: unknown, subject: string): Letter {
  const refuse = (why: string): Error => new Error(`${subject} is not a dead letter as exported: ${why}.`);
  if (!isObject(given)) throw refuse("it is not a JSON object");
  const value: Container = { version: LETTER_FORMAT, ...given, source: given.source ?? "an import" };
  if (typeof value.version === "number") checkFormat(subject, value.version, LETTER_FORMAT);
  // A time may be written in any form, but is stored in the one that sorts as text.
  const failedAt = typeof value.failedAt === "string" ? parseTime(value.failedAt) : undefined;
  if (failedAt !== undefined) value.failedAt = new Date(failedAt).toISOString();
  if (value.masked !== undefined) {
    throw refuse(`it has "${MASK}" in place of its values. Use dlq export, or list with reveal`);
  }
  const problem = letterProblem(value);
  if (problem !== undefined) throw refuse(problem);
  return value as unknown as Letter;
}
