// The redaction of a message that is on its way through dispatch: in a worker, a dry run or `explain`.
import { foldName } from "../decode/paths.js";
import type { Letter } from "../records/letter.js";
import { byteLength, type Bytes, type QueueRecord, toBuffer } from "../records/record.js";
import type { Registry } from "../registry/registry.js";
import type { Route } from "../registry/route.js";
import { maskLetter, redactionOfLetter } from "./letter.js";
import { Redaction } from "./redaction.js";
import { MASK } from "./secret-index.js";

/** A record, and as much as dispatch has made of it. A waiting message needs only the first two fields. */
export interface RedactedRun {
  readonly registry: Registry;
  readonly record: QueueRecord;
  readonly wireRoute?: Route | undefined;
  readonly wireValue?: unknown;
  readonly payload?: unknown;
}

const made = new WeakMap<RedactedRun, { payload: unknown; type: string | null; redaction: Redaction }>();

/** `named` is the type that the record names, for a run that has no route. */
export function redactionOf(run: RedactedRun, named: string | null = null): Redaction {
  const { registry, record, wireRoute, wireValue, payload } = run;
  const type = wireRoute?.type.name ?? named ?? record.type ?? null;
  const last = made.get(run);
  if (last && last.payload === payload && last.type === type) return last.redaction;
  const paths = redactedPaths(run, type);
  const isTooLarge = wireValue === undefined && byteLength(record.body) > registry.settings.limits.bodyBytes;
  const isParsed = wireValue !== undefined && !wireRoute?.type.options.codec;
  const redaction = new Redaction({
    record,
    paths,
    type,
    state: isTooLarge ? "closed" : isParsed ? "decoded" : wireValue === undefined ? "unread" : undefined,
    payloads:
      paths.length === 0
        ? []
        : [...new Set(isPlainJson(run) ? [payload ?? wireValue] : [wireValue, payload])],
  });
  made.set(run, { payload, type, redaction });
  return redaction;
}

/** The paths to mask in a run's record, which names `typeName`. */
export function redactedPaths(run: RedactedRun, typeName: string | null): readonly string[] {
  const { registry, record } = run;
  const type = run.wireRoute?.type ?? (typeName === null ? undefined : registry.decoder.find(typeName));
  const own = (type && registry.routes.get(type)?.redact) ?? likelyPaths(registry, record.body);
  return [...new Set([...own, ...(record.replay?.redact ?? [])])];
}

/**
 * A stored letter is masked from its body alone. If user code made the payload, the body may not show the
 * values that the run knows to be secret, and the letter must then say how much more to hide.
 */
export function redactWholeOf(run: RedactedRun, letter: Letter): Letter["redactWhole"] {
  if (!letter.redact?.length || run.wireValue === undefined || isPlainJson(run)) return undefined;
  try {
    const stored = redactionOfLetter(letter);
    let isMissed = false as boolean;
    stored.eachSecret(run.wireValue, (value) => {
      const text = typeof value === "object" ? "" : String(value as string | number | boolean | undefined);
      if (value !== undefined && /[\p{L}\p{N}]/u.test(text))
        isMissed ||= !stored.ownText(text).includes(MASK);
    });
    const body = stored.body();
    if (!isMissed && body !== MASK) return undefined;
    const whole = body === MASK ? undefined : "body";
    const { messageId, headers, error, failures, issues } = maskLetter({ ...letter, redactWhole: whole });
    const texts = [
      messageId,
      ...Object.values(headers),
      error.message,
      ...failures.map((f) => f.error.message),
    ];
    texts.push(...issues.flatMap(({ path, message }) => [path, message]));
    const { ownText } = redactionOf(run);
    return texts.some((text) => ownText(text) !== text) ? "all" : whole;
  } catch {
    return "all";
  }
}

/** The payload is the body, parsed by postroom. */
function isPlainJson({ record, wireRoute }: RedactedRun): boolean {
  return record.type !== undefined && !wireRoute?.type.options.codec;
}

/**
 * With no type to go by, any type's secret may be in the body. But a letter with a path and no JSON is
 * masked whole, so it gets only the paths whose field the body names.
 */
function likelyPaths(registry: Registry, body: Bytes | null): string[] {
  const paths = [...new Set([...registry.routes.values()].flatMap((route) => route.redact))];
  if (paths.length === 0 || body === null) return [];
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
