import type { StandardSchemaV1 } from "@standard-schema/spec";
import { clip } from "../base/describe-error.js";
import type { MessageType } from "../define/message.js";
import type { Issue } from "../records/letter.js";
import { opensJson } from "./envelopes.js";
import { isContainer, isObject } from "./json.js";
import { foldName } from "./paths.js";
import { InvalidPayloadError, listIssues, type Refusal } from "./refusal.js";

/** A hostile payload can have a million issues, and a dead letter must stay small. */
export const MAX_ISSUES = 100;
const MAX_IN_MESSAGE = 10;
const MAX_PATH_BYTES = 200;
const MAX_TEXT_BYTES = 400;

/** JSON cannot hold undefined, so it can only have come from the user's code. */
const NO_RETURN = " (a repair, conversion, codec or envelope function returned nothing)";

/** `total` is the number of issues, including any that are not in `found`. */
export function invalidPayload(type: MessageType, found: readonly Issue[], total = found.length): Refusal {
  const issues = found
    .slice(0, MAX_ISSUES)
    .map(({ path, message }) => ({ path: clip(path, MAX_PATH_BYTES), message: clip(message, 1024) }));
  const more = total > MAX_IN_MESSAGE ? `; and ${total - MAX_IN_MESSAGE} more` : "";
  const summary = listIssues(issues.slice(0, MAX_IN_MESSAGE)) || "the schema gave no reason";
  return new InvalidPayloadError(`Invalid ${type.name}: ${summary}${more}`, { issues, type: type.name });
}

const NOTE = ". Note: ";

/**
 * Adds an explanation to the message of an `invalid` Refusal. A dead letter's cause comes from its first issue,
 * so the note does not change it. Without issues the cause comes from the message, so no note is added.
 */
export function withNote(refusal: Refusal, note: string | undefined): Refusal {
  if (note === undefined || refusal.issues.length === 0) return refusal;
  // A dead letter keeps 2,048 bytes of the message, and the note must be among them.
  refusal.message = clip(refusal.message, 1400) + NOTE + note;
  return refusal;
}

/** Separates the note that `withNote` added from the rest of a message, for a view that lists the issues itself. */
export function splitNote(message: string): { text: string; note: string | undefined } {
  const at = message.lastIndexOf(NOTE);
  return at < 0
    ? { text: message, note: undefined }
    : { text: message.slice(0, at), note: message.slice(at + NOTE.length) };
}

/** A schema's issues with dotted paths, without the values that they quote, and with likely causes. */
export function explainIssues(issues: readonly StandardSchemaV1.Issue[], payload: unknown): Issue[] {
  const explained: Issue[] = [];
  for (const issue of issues) {
    const keys = Array.from(issue.path ?? [], (part) => String(isContainer(part) ? part.key : part));
    const { value, misspelt } = follow(payload, keys);
    const text = clip(withoutValue(issue.message, value), MAX_TEXT_BYTES);
    const likely = payload === undefined ? NO_RETURN : hint(text, value, misspelt);
    explained.push({ path: keys.join("."), message: text + likely });
    if (explained.length === MAX_ISSUES) break;
  }
  return explained;
}

/** The value at a path; or, if a field on the way is missing, the one that is spelt almost like it. */
function follow(payload: unknown, keys: readonly string[]): { value?: unknown; misspelt?: string } {
  let value = payload;
  for (const key of keys) {
    if (!isContainer(value)) return {};
    if (!Object.hasOwn(value, key)) {
      const wanted = foldName(key);
      return isObject(value) ? { misspelt: Object.keys(value).find((own) => foldName(own) === wanted) } : {};
    }
    value = value[key];
  }
  return { value };
}

function hint(text: string, value: unknown, misspelt: string | undefined): string {
  if (misspelt !== undefined) {
    return ` (the payload has "${clip(misspelt, 100)}", but names must match exactly, letter case too)`;
  }
  if (typeof value === "bigint") {
    return (
      " (an integer beyond 2^53 arrives as a bigint, because a number would round it: " +
      "accept a bigint, as z.coerce.bigint() does, or list the field under exact)"
    );
  }
  if (typeof value === "number" && Number.isInteger(value) && /bigint/i.test(text)) {
    return " (an integer up to 2^53 arrives as a number: z.coerce.bigint() takes small and large alike)";
  }
  if (typeof value === "string" && opensJson(value) && /object|array/i.test(text)) {
    return " (the string holds JSON, so the producer encoded it twice: repair can parse it)";
  }
  return "";
}

/**
 * Valibot ends a message with `received "…"` and ArkType with `(was "…")`. That would put payloads in
 * logs, and give each value a cause of its own.
 */
function withoutValue(message: string, value: unknown): string {
  const found = /(\b[Rr]eceived |\(was )(?:["{[]|-?\d[\d.e+-]*(?=n?\)?$))/.exec(message);
  if (found === null) return message;
  const [quote, lead = ""] = found;
  const start = quote.slice(lead.length);
  // A number may be a length, which is worth keeping.
  if (/\d/.test(start) && typeof value !== "number" && typeof value !== "bigint") return message;
  const kind = { '"': "a string", "{": "an object", "[": "an array" }[start] ?? `a ${typeof value}`;
  return `${message.slice(0, found.index)}${lead}${kind}${lead.startsWith("(") ? ")" : ""}`;
}
