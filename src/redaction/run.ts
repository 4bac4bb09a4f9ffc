// The redaction of a message that is on its way through dispatch: in a worker, a dry run or `explain`.
import type { ErrorInfo } from "../base/describe-error.js";
import { foldName } from "../decode/paths.js";
import type { Letter } from "../records/letter.js";
import { byteLength, type QueueRecord, toBuffer, toText } from "../records/record.js";
import type { Registry } from "../registry/registry.js";
import type { Route } from "../registry/route.js";
import { jsonText } from "./json-text.js";
import { maskLetter, redactionOfLetter } from "./letter.js";
import { HIDDEN, Redaction } from "./redaction.js";
import { MASK } from "./secret-index.js";
import { MIN_COPY_LENGTH } from "./secrets.js";

/** A record, and what dispatch has decoded of it so far. */
export interface RedactedRun {
  readonly registry: Registry;
  readonly queue: string;
  readonly record: QueueRecord;
  readonly wireRoute?: Route | undefined;
  readonly wireValue?: unknown;
  readonly payload?: unknown;
  readonly converted?: unknown;
  batchRedaction?: Redaction | undefined;
}

const made = new WeakMap<RedactedRun, { inputs: readonly unknown[]; redaction: Redaction }>();

/** `named` is the type that the record names, for a run that has no route. */
export function redactionOf(run: RedactedRun, named: string | null = null): Redaction {
  const { record, wireRoute, wireValue, payload, converted } = run;
  const type = wireRoute?.type.name ?? named ?? record.type ?? null;
  const inputs = [type, wireValue, payload, converted];
  const last = made.get(run);
  if (last?.inputs.every((input, at) => input === inputs[at])) return last.redaction;
  const paths = redactedPaths(run, type);
  const isTooLarge = wireValue === undefined && isPastLimits(run);
  const isClosed = isTooLarge || (paths.length > 0 && isUndecoded(run));
  const isParsed = wireValue !== undefined && !wireRoute?.type.options.codec;
  const payloads = isPlainJson(run) ? [payload ?? wireValue, converted] : [wireValue, payload, converted];
  const redaction = new Redaction({
    record,
    paths,
    type,
    state: isClosed ? "closed" : isParsed ? "decoded" : wireValue === undefined ? "unread" : undefined,
    payloads: paths.length === 0 ? [] : [...new Set(payloads)],
  });
  made.set(run, { inputs, redaction });
  return redaction;
}

/** The paths to mask in a run's record, which names `typeName`. */
export function redactedPaths(run: RedactedRun, typeName: string | null): readonly string[] {
  const { registry, record } = run;
  const type = run.wireRoute?.type ?? (typeName === null ? undefined : registry.decoder.find(typeName));
  const own = (type && registry.routes.get(type)?.redact) ?? likelyPaths(run);
  return record.replay?.redact ? [...new Set([...own, ...record.replay.redact])] : own;
}

/** A batch's `handle` may log or throw any item's values through any other item. */
export function shareSecrets(runs: readonly RedactedRun[]): void {
  if (runs.every((run) => redactedPaths(run, null).length === 0)) return;
  const joint = Redaction.across(runs.map((run) => redactionOf(run)));
  for (const run of runs) run.batchRedaction = joint;
}

/**
 * A dead letter is masked from its own body, which says nothing of the other messages in its batch. So a text
 * that quotes their secrets is masked before it is stored.
 */
export function storableError(run: RedactedRun): (error: ErrorInfo) => ErrorInfo {
  const store = (text: string): string => {
    const joint = run.batchRedaction;
    return joint?.isValue(redactionOf(run).ownText(text)) ? joint.ownText(text) : text;
  };
  return ({ name, message, stack }) => {
    const kept = store(message);
    // The numbers of lines and columns in a stack often equal some short secret.
    const isQuoting = kept !== message || run.batchRedaction?.isValue(stack, MIN_COPY_LENGTH) === true;
    return { name: store(name), message: kept, stack: isQuoting ? store(stack) : stack };
  };
}

/**
 * A stored dead letter is masked from its body alone. If user code made the payload, the body may not show the
 * values that the run knows to be secret, and the letter must then say how much more to hide.
 */
export function redactWholeOf(run: RedactedRun, letter: Letter): Letter["redactWhole"] {
  if (!letter.redact?.length) return undefined;
  if (run.wireValue === undefined) {
    // An `unknown-type` or `crashed` dead letter is made without checking the body's size, so check it here.
    const isUnopened = letter.reason !== "too-large" && isPastLimits(run);
    return isUnopened || isUndecoded(run) ? "body" : undefined;
  }
  try {
    const own = redactionOf(run);
    const stored = redactionOfLetter(letter);
    const isPlain = isPlainJson(run);
    const isRebuilt = Boolean(run.wireRoute?.conversion) || run.wireRoute?.type.options.repair !== undefined;
    const whole = (!isPlain || isRebuilt) && missesSecrets(run, stored) ? "body" : undefined;
    // Where postroom has parsed the body, only a value that the schema has changed can be left.
    const shortest = whole || (!isPlain && stored.body() === MASK) ? 1 : MIN_COPY_LENGTH;
    const showsSecret = (text: string): boolean => own.isValue(text, shortest);
    if (!textsOf(letter).some(showsSecret)) return whole;
    return textsOf(maskLetter({ ...letter, redactWhole: whole })).some(showsSecret) ? "all" : whole;
  } catch {
    return "all";
  }
}

/** Whether `stored`, which has only the body to go by, would show a value that the run knows to be secret. */
export function missesSecrets(run: RedactedRun, stored: Redaction): boolean {
  const body = stored.body();
  if (body === MASK || body === HIDDEN) return false;
  const misses = (payload: unknown): boolean => {
    let isMissed = false;
    stored.eachSecret(payload, (value) => {
      const scalar = value as string | number | boolean | undefined;
      const text = typeof value === "object" ? "" : String(scalar);
      if (value !== undefined && /[\p{L}\p{N}]/u.test(text))
        isMissed ||= !stored.ownText(text).includes(MASK);
    });
    return isMissed;
  };
  if (!isPlainJson(run) && misses(run.wireValue)) return true;
  // A repair or a conversion may have moved a value to a path. A default at one is nowhere in the body.
  const isMoved = misses(run.payload) || misses(run.converted);
  return isMoved && redactionOf(run).isValue(body ?? toText(run.record.body ?? ""), MIN_COPY_LENGTH);
}

function textsOf({ messageId, key, headers, error, failures, issues }: Letter): string[] {
  return [
    messageId,
    key ?? "",
    ...Object.values(headers),
    ...[error, ...failures.map((failure) => failure.error)].flatMap(({ name, message }) => [name, message]),
    ...issues.flatMap(({ path, message }) => [path, message]),
  ];
}

/** The queue's `inbound` functions make the payload, and have not done so. No path says anything about the body. */
function isUndecoded({ registry, record, queue, wireValue }: RedactedRun): boolean {
  return wireValue === undefined && registry.decoder.reshapes(record, queue);
}

function isPastLimits({ registry, record }: RedactedRun): boolean {
  return byteLength(record.body) > registry.settings.limits.bodyBytes;
}

/** The payload is the body, parsed by postroom. */
function isPlainJson({ record, wireRoute }: RedactedRun): boolean {
  return record.type !== undefined && !wireRoute?.type.options.codec;
}

/**
 * The type is unknown, so any type's secret may be in the body. But a dead letter that has a path and is not
 * JSON is masked entirely, so include only the paths whose field name occurs in the body.
 */
function likelyPaths(run: RedactedRun): string[] {
  const { registry, record } = run;
  const { body } = record;
  const routes = [...registry.routes.values()];
  const paths = [...new Set(routes.flatMap((route) => route.redact))];
  if (paths.length === 0 || body === null) return [];
  // Formats such as Avro and Protobuf name no fields.
  if (isUndecoded(run)) return paths;
  const hasCodec = routes.some(({ type, redact }) => type.options.codec && redact.length > 0);
  if (hasCodec && (isPastLimits(run) || jsonText(body) === undefined)) return paths;
  try {
    // Node keeps a long Latin-1 string outside the heap.
    const text = typeof body === "string" ? body : toBuffer(body).toString("latin1");
    // A name may be hidden in base64 or in escapes.
    if (/data_base64|\\u00[4-7]/.test(text)) return paths;
    return paths.filter((path) => {
      const field = foldName(path.split(".").findLast((name) => !/^(?:\*|\d*)$/.test(name)) ?? "");
      // Zero bytes may stand between the letters, as in UTF-16.
      return !/^\w+$/.test(field) || new RegExp(field.split("").join("[\\0_-]{0,8}"), "i").test(text);
    });
  } catch {
    // The body is too long for a string.
    return paths;
  }
}
