import type { ErrorInfo } from "../base/describe-error.js";
import { DEFAULT_LIMITS } from "../decode/settings.js";
import { DAMAGED_CAUSE, type Letter } from "../records/letter.js";
import { recordFromJson } from "../records/record-json.js";
import { Redaction } from "./redaction.js";
import { MASK } from "./secret-index.js";

/** Errors for these reasons are postroom's own, and quote no value unless they pass on a user's. */
const OWN_WORDS = new Set(["malformed", "too-large", "unknown-type", "unhandled", "crashed"]);

const CLASS_NAME = /^(?:[A-Z][A-Za-z]*)?(?:Error|Exception|Refusal)$/;

/** With these reasons, `type` may be any text that the record gave, and the payload was never found. */
const UNREAD = new Set(["malformed", "too-large", "unknown-type", "crashed"]);

/** Whether the error text is entirely postroom's own. The decoder passes on what the user's code threw. */
export function isOwnError({ reason, error }: Pick<Letter, "reason" | "error">): boolean {
  return OWN_WORDS.has(reason) && !/^The (?:codec|envelope option|inbound )/.test(error.message);
}

/**
 * Whether a dead letter's body must not be parsed. A worker gives the other reasons only to a body within its
 * limits.
 */
export function isPastLimits(letter: Letter, { bodyBytes } = DEFAULT_LIMITS): boolean {
  if (letter.reason !== "unknown-type" && letter.reason !== "crashed") return letter.reason === "too-large";
  const { body, bodyBase64 } = letter;
  return (
    Buffer.byteLength(bodyBase64 ?? body ?? "", bodyBase64 === undefined ? "utf8" : "base64") > bodyBytes
  );
}

/** The redaction for a stored dead letter. It needs no handlers, since the dead letter stores the paths. */
export function redactionOfLetter(letter: Letter): Redaction {
  const { reason, redactWhole, originalBody, originalBodyBase64 } = letter;
  const { body, headers } = recordFromJson(letter);
  const original =
    originalBodyBase64 === undefined ? originalBody : Buffer.from(originalBodyBase64, "base64");
  return new Redaction({
    record: { body, headers, type: letter.recordType, jobName: letter.jobName },
    paths: letter.redact ?? [],
    type: letter.type,
    state: isPastLimits(letter) || redactWhole ? "closed" : UNREAD.has(reason) ? "unread" : undefined,
    // The original was most likely an envelope, and the type outside the body came with the edit.
    original: original === undefined ? undefined : { body: original, headers: [] },
    hidesText: redactWhole === "all",
  });
}

/** The dead letter as people may see it: no value at a `redact` path is left in any field. Never store this. */
export function maskLetter(letter: Letter): Letter {
  if (!letter.redact?.length) return letter;
  if (letter.cause === DAMAGED_CAUSE) {
    const hidden = { ...letter, masked: true as const, body: MASK };
    delete hidden.bodyBase64;
    return hidden;
  }
  const redaction = redactionOfLetter(letter);
  const shown = redaction.record(letter);
  const original = redaction.original();
  if (shown.body === letter.body && original === undefined && !letter.redactWhole) return letter;

  const { text, ownText } = redaction;
  const prose = isOwnError(letter) ? ownText : text;
  const error = (info: ErrorInfo, mask = text): ErrorInfo => ({
    name: CLASS_NAME.test(info.name) ? ownText(info.name) : mask(info.name),
    message: mask(info.message),
    stack: mask(info.stack),
  });
  const messageId = redaction.id(letter.messageId);
  const masked: { -readonly [Field in keyof Letter]: Letter[Field] } = {
    ...shown,
    masked: true,
    messageId,
    error: error(letter.error, prose),
    failures: letter.failures.map((failure) => ({ ...failure, error: error(failure.error) })),
    issues: letter.issues.map(({ path, message }) => ({
      path: (letter.redactWhole === "all" ? text : ownText)(path),
      message: prose(message),
    })),
  };
  // A BullMQ job is named by its id.
  if (messageId !== letter.messageId)
    masked.source = letter.source.replace(letter.messageId, () => messageId);
  if (letter.jobName !== undefined && letter.jobName !== letter.type) masked.jobName = text(letter.jobName);
  if (letter.type !== null && UNREAD.has(letter.reason)) {
    masked.type = ownText(letter.type);
    if (letter.jobName === letter.type) masked.jobName = masked.type;
    if (letter.recordType !== undefined) masked.recordType = ownText(letter.recordType);
  }
  if (original !== undefined) {
    masked.originalBody = original;
    delete masked.originalBodyBase64;
  }
  return masked;
}
