import type { ErrorInfo } from "../base/describe-error.js";
import { MASK, maskBody } from "../decode/mask.js";
import type { SourceRecord } from "../decode/payload-source.js";
import { DAMAGED_CAUSE, type Letter } from "../records/letter.js";
import { bytesFromJson, type JsonBytes } from "../records/record-json.js";
import { type Bytes, toText } from "../records/record.js";
import { maskSecrets, maskWordsOf, secretsIn, type TextMask } from "./mask-text.js";
import { originalBodyOf, recordOf } from "./record-of.js";

/** Errors for these reasons are postroom's own, and quote no value unless they pass on a user's. */
const OWN_WORDS = new Set(["malformed", "too-large", "unknown-type", "unhandled", "crashed"]);

/** The decoder's words around an error of the user's own code, which may quote the body. */
export function passesOnUsersError({ message }: ErrorInfo): boolean {
  return /^The (?:codec|envelope option)/.test(message);
}

/** The letter as people may see it: no value at a `redact` path is left in any field. Never store this. */
export function maskLetter(letter: Letter): Letter {
  const paths = letter.redact ?? [];
  if (paths.length === 0) return letter;
  if (letter.cause === DAMAGED_CAUSE) {
    const { bodyBase64: _, ...rest } = letter;
    return { ...rest, masked: true, body: MASK };
  }
  const record = recordOf(letter);
  const original = originalBodyOf(letter);
  const body = view(record, paths, letter.type);
  // The original was most likely an envelope, and the type outside the body came with the edit.
  const before =
    original === undefined ? undefined : view({ body: original, headers: [] }, paths, letter.type);
  if (body.text === undefined && before?.text === undefined) return letter;

  const known = maskSecrets([...body.secrets, ...(before?.secrets ?? [])]);
  const guessed = body.opaque === undefined ? known : maskWordsOf(body.opaque, known);
  const isOwn = OWN_WORDS.has(letter.reason) && !passesOnUsersError(letter.error);
  const prose = isOwn ? known : guessed;
  const error = ({ name, message, stack }: ErrorInfo): ErrorInfo => ({
    name,
    message: prose(message),
    stack: prose(stack),
  });
  const bytes = (value: JsonBytes): JsonBytes => {
    const text = toText(bytesFromJson(value) ?? "");
    return guessed(text) === text ? value : guessed(text);
  };

  const masked: { -readonly [Field in keyof Letter]: Letter[Field] } = {
    ...letter,
    masked: true,
    messageId: known(letter.messageId),
    // A key is often made from the payload, and there is no telling from which field of an opaque one.
    key: letter.key === null ? null : body.opaque === undefined ? known(letter.key) : MASK,
    error: error(letter.error),
    failures: letter.failures.map((failure) => ({ ...failure, error: error(failure.error) })),
    issues: letter.issues.map(({ path, message }) => ({ path: known(path), message: prose(message) })),
    headers: Object.fromEntries(Object.entries(letter.headers).map(([name, text]) => [name, guessed(text)])),
    ...(letter.rawHeaders && { rawHeaders: letter.rawHeaders.map(([name, value]) => [name, bytes(value)]) }),
  };
  if (masked.key !== letter.key) delete masked.keyBase64;
  if (body.text !== undefined) {
    masked.body = body.text;
    delete masked.bodyBase64;
  }
  if (before?.text !== undefined) {
    masked.originalBody = before.text;
    delete masked.originalBodyBase64;
  }
  return masked;
}

/** Masks a record's values at `paths` in any text, such as an error that is about to be logged. */
export function textMaskFor(record: SourceRecord, paths: readonly string[], type: string | null): TextMask {
  if (paths.length === 0) return (text) => text;
  const { secrets, opaque } = view(record, paths, type);
  return opaque === undefined ? maskSecrets(secrets) : maskWordsOf(opaque, maskSecrets([]));
}

interface BodyView {
  /** Undefined if there is nothing to hide. */
  readonly text?: string;
  readonly secrets: readonly string[];
  /** The body, if it is not JSON. */
  readonly opaque?: Bytes;
}

function view(record: SourceRecord, paths: readonly string[], type: string | null): BodyView {
  if (record.body === null || record.body.length === 0) return { secrets: [] };
  const masked = maskBody(record, paths, type);
  if (masked === undefined) return { text: MASK, secrets: [], opaque: record.body };
  if (masked.hidden.length === 0) return { secrets: [] };
  return { text: masked.text, secrets: masked.hidden.flatMap((source) => secretsIn(source)) };
}
