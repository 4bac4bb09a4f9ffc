import { ConfigError, throwIfInvalid } from "../base/config-error.js";
import { MOMENTS, parseMoment } from "../base/moment.js";
import { didYouMean } from "../base/nearest.js";
import { aFlag, aName, anObject, type Check, fields, optional, wholeNumber } from "../base/option-checks.js";
import { MASK } from "../redaction/secret-index.js";
import { parseSource } from "../decode/json-source.js";
import { findPayloadSource } from "../decode/payload-source.js";
import { type Letter, type Reason, REASONS } from "../records/letter.js";
import { toText } from "../records/record.js";
import { type CompiledFilter, type Filter, tryFilter } from "../rules/filter.js";
import { maskLetter } from "../redaction/letter.js";
import { PayloadReader } from "./payload-reader.js";
import { recordOf } from "./record-of.js";
import type { LetterSource } from "./source.js";

/** Selects dead letters. Every field that is given must match. An array matches if any of its items does. */
export interface Selection {
  readonly id?: string | readonly string[] | undefined;
  /** The type's name, in any letter case. */
  readonly type?: string | readonly string[] | undefined;
  readonly reason?: Reason | readonly Reason[] | undefined;
  readonly cause?: string | readonly string[] | undefined;
  /** Any step that gave up, not only the first. */
  readonly step?: string | readonly string[] | undefined;
  /** Failed at or after: a Date, an ISO 8601 date or time (UTC unless it has an offset), or an age like "2h". */
  readonly since?: Date | string | undefined;
  /** Failed at or before. A date with no time means the start of that day. */
  readonly until?: Date | string | undefined;
  /** Text in the body, key, headers, message id or error, in any letter case. */
  readonly grep?: string | undefined;
  /** A filter on the payload as `inbound`, `envelope` and `codec` read it, before any `repair`. */
  readonly where?: Filter | undefined;
  /** Selects at most this many of the matches, oldest first. */
  readonly limit?: number | undefined;
  /** Lets `replay` and `discard` go ahead with no other field. Default: false. */
  readonly all?: boolean | undefined;
}

/** A selection that has been checked, with ages fixed as times. */
export interface Selector {
  readonly ids: readonly string[] | undefined;
  readonly limit: number;
  /** True if no field other than `limit` excludes a dead letter. */
  readonly matchesAll: boolean;
  /** True if the caller gave a field that narrows the selection, or `all`. */
  readonly isDeliberate: boolean;
  /** Those of the dead letters that match, in order. */
  filter(letters: readonly Letter[]): Promise<Letter[]>;
}

const oneOrMore =
  (check: Check): Check =>
  (value, path) =>
    Array.isArray(value) ? value.flatMap((each: unknown) => check(each ?? null, path)) : check(value, path);

const aReason: Check = (value, path) => {
  const problems = optional(`one of ${REASONS.join(", ")}`, (v) => REASONS.some((r) => r === v))(value, path);
  return problems.map((problem) => problem + (typeof value === "string" ? didYouMean(value, REASONS) : ""));
};

const aMoment = optional(MOMENTS, (value) => parseMoment(value, 0) !== undefined);

const checkFields = fields({
  id: oneOrMore(aName),
  type: oneOrMore(aName),
  reason: oneOrMore(aReason),
  cause: oneOrMore(aName),
  step: oneOrMore(aName),
  since: aMoment,
  until: aMoment,
  grep: aName,
  where: anObject,
  limit: wholeNumber(1),
  all: aFlag,
});

/**
 * Throws a ConfigError for anything that it does not understand, since a field that was ignored would select
 * more than was meant. With `blind`, `grep` and `where` see only what masking leaves. Without a
 * `source`, `where` knows only the built-in envelopes.
 */
export function selectorOf(
  selection: Selection,
  source?: Pick<LetterSource, "payloads">,
  blind = false,
): Selector {
  const given: unknown = selection;
  if (typeof given !== "object" || given === null || Array.isArray(given)) {
    throw new ConfigError('A selection must be an object, such as { reason: "invalid" } or { id }.');
  }
  const problems = checkFields(selection, "");
  throwIfInvalid("the selection", problems);

  const { id, type, reason, cause, step, grep, where, limit, all } = selection;
  const now = Date.now();
  const [since, until] = [parseMoment(selection.since, now), parseMoment(selection.until, now)];
  if (since !== undefined && until !== undefined && since > until) {
    const [from, to] = [new Date(since).toISOString(), new Date(until).toISOString()];
    problems.push(`since (${from}) is later than until (${to}), so nothing can match. Swap them.`);
  }
  const filter = where && tryFilter(where, problems);
  throwIfInvalid("the selection", problems);

  const tests: ((letter: Letter) => boolean)[] = [];
  if (type !== undefined) tests.push(among(type, fold, (letter) => [letter.type]));
  if (reason !== undefined) tests.push(among(reason, fold, (letter) => [letter.reason]));
  if (cause !== undefined) tests.push(among(cause, fold, (letter) => [letter.cause]));
  if (step !== undefined) tests.push(among(step, String, (l) => [l.step, ...l.failures.map((f) => f.step)]));
  if (since !== undefined) tests.push((letter) => Date.parse(letter.failedAt) >= since);
  if (until !== undefined) tests.push((letter) => Date.parse(letter.failedAt) <= until);
  const seen = blind ? maskLetter : (letter: Letter): Letter => letter;
  if (grep !== undefined) tests.push(holding(grep, seen));
  const byPayload =
    filter && Object.keys(where).length > 0 ? payloadFilter(filter, source, blind) : undefined;
  const canExclude = tests.length > 0 || byPayload !== undefined || id !== undefined;
  return {
    ids: id === undefined ? undefined : [id].flat().map((each) => each.trim()),
    limit: limit ?? Infinity,
    matchesAll: !canExclude,
    isDeliberate: all === true || canExclude || limit !== undefined,
    async filter(letters) {
      const found = letters.filter((letter) => tests.every((test) => test(letter)));
      return byPayload && found.length > 0 ? byPayload(found) : found;
    },
  };
}

/** A `decode` function may ask a schema registry, so concurrent reads are limited. */
const READ_AT_ONCE = 16;

function payloadFilter(
  filter: CompiledFilter,
  source: Pick<LetterSource, "payloads"> | undefined,
  blind: boolean,
): Selector["filter"] {
  let opening: Promise<PayloadReader> | undefined;
  return async (letters) => {
    const reader = (await (opening ??= source?.payloads())) ?? new PayloadReader("", undefined);
    const found: Letter[] = [];
    for (let at = 0; at < letters.length; at += READ_AT_ONCE) {
      const some = letters.slice(at, at + READ_AT_ONCE);
      const payloads = await Promise.all(some.map((letter) => reader.show(letter, !blind)));
      // The text is parsed, so that a number under `exact` is still compared as a number.
      found.push(
        ...some.filter((_, each) => payloads[each] && filter.test(parseSource(payloads[each].text))),
      );
    }
    return found;
  };
}

/**
 * Like `selectorOf`, for operations that change dead letters: an empty selection is an error unless `all` is
 * set.
 */
export function deliberateSelector(
  selection: Selection | undefined,
  verb: string,
  source: LetterSource,
): Selector {
  const selector = selectorOf(selection === undefined ? {} : selection, source);
  if (selector.isDeliberate) return selector;
  throw new ConfigError(
    `Say which dead letters to ${verb}: give a selection, such as { cause } or { id }, or { all: true }.`,
  );
}

function fold(name: string): string {
  return name.trim().toLowerCase();
}

function among(
  wanted: string | readonly string[],
  normal: (name: string) => string,
  namesOf: (letter: Letter) => (string | null)[],
): (letter: Letter) => boolean {
  const names = new Set([wanted].flat().map((name) => normal(name)));
  return (letter) => namesOf(letter).some((name) => name !== null && names.has(normal(name)));
}

function holding(text: string, seen: (letter: Letter) => Letter): (letter: Letter) => boolean {
  const sought = text.toLowerCase();
  const has = (field: string | null | undefined): boolean => field?.toLowerCase().includes(sought) === true;
  const holds = (letter: Letter): boolean =>
    has(letter.body) ||
    has(letter.key) ||
    has(letter.messageId) ||
    has(`${letter.error.name}: ${letter.error.message}`) ||
    letter.failures.some(({ error }) => has(error.message)) ||
    letter.issues.some(({ path, message }) => has(`${path}: ${message}`)) ||
    Object.values(letter.headers).some(has) ||
    has(letter.originalBody) ||
    unpacked(letter).some(has);
  // Masking is expensive and only hides text, so the unmasked dead letter is tested first. That shortcut is
  // unsafe if the search text could match the mask itself, because the result would reveal something about
  // the hidden value.
  const mayBeMask = /["[\]]/.test(sought) || MASK.includes(sought);
  return (letter) => (mayBeMask || holds(letter)) && holds(seen(letter));
}

/** The text that a body holds in escapes, base64 or bytes that are not UTF-8. */
function unpacked(letter: Letter): string[] {
  if (letter.reason === "too-large") return [];
  if (typeof letter.body === "string" && !/\\|data_base64/.test(letter.body)) return [];
  const record = recordOf(letter);
  const text = findPayloadSource(record, letter.type)?.text ?? toText(record.body ?? "");
  return [text, unescaped(text)];
}

/** JSON text with its escapes as the characters that they stand for. */
export function unescaped(text: string): string {
  return text.replace(/\\(?:u[\da-fA-F]{4}|["\\/bfnrt])/g, (escape) => JSON.parse(`"${escape}"`) as string);
}
