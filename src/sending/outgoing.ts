import { randomUUID } from "node:crypto";
import { isDate } from "node:util/types";
import { throwIfInvalid, ConfigError } from "../base/config-error.js";
import { andThen, type MaybeAsync } from "../base/maybe-async.js";
import { aName, type Check, fields, milliseconds, optional } from "../base/option-checks.js";
import type { Warn } from "../base/warn-once.js";
import { encodePayload } from "../decode/encode.js";
import type { Limits } from "../decode/settings.js";
import type { SendOptions } from "../define/context.js";
import { isAnyMessage, type MessageType, redactPathsOf } from "../define/message.js";
import { NO_HEADERS, type OutgoingRecord, REDACT_PATHS } from "../records/record.js";
import { isMessageType } from "../registry/catalog.js";

const TEN_YEARS = 10 * 365 * 86_400_000;

export const checkDelay = milliseconds(0, TEN_YEARS);

export const checkAt = optional(
  "a valid Date, at most ten years from now",
  (value) => isDate(value) && value.getTime() - Date.now() <= TEN_YEARS,
);

type Timing = Pick<SendOptions, "id" | "delay" | "at" | "unique">;

/** Checks an object that has `checks`, and the options that say when and how often a message is sent. */
export function withTiming(checks: Readonly<Record<string, Check>>): Check {
  const checkFields = fields({
    ...checks,
    id: aName,
    delay: checkDelay,
    at: checkAt,
    unique: milliseconds(1, TEN_YEARS),
  });
  return (value, path) => {
    const problems = checkFields(value, path);
    if (problems.length > 0) return problems;
    const { id, delay, at, unique } = value as Timing;
    if (at !== undefined && delay !== undefined) problems.push("at and delay are both given. Keep one.");
    if (unique !== undefined && id === undefined) {
      problems.push(
        "unique needs an id, by which a repeat is recognised. Give one, such as the event's own id.",
      );
    }
    return problems;
  };
}

/** Under a symbol, so that no store writes it: transports know only `delay`. */
const DUE_AT = Symbol("dueAt");

/** The fields of a record for checked options. */
export function timingOf({ delay, at, unique }: Timing): Pick<OutgoingRecord, "delay" | "unique"> {
  if (at === undefined) return { delay, unique };
  return { delay: delayUntil(at.getTime()), unique, ...{ [DUE_AT]: at.getTime() } };
}

/** Call this just before a write. A record that was sent with `at` may have waited since its delay was worked out. */
export function withCurrentDelay(record: OutgoingRecord & { readonly [DUE_AT]?: number }): OutgoingRecord {
  const dueAt = record[DUE_AT];
  return dueAt === undefined ? record : { ...record, delay: delayUntil(dueAt) };
}

/** The same for a batch, which is returned as it is if no record was sent with `at`. */
export function withCurrentDelays(records: readonly OutgoingRecord[]): readonly OutgoingRecord[] {
  return records.some((record) => DUE_AT in record) ? records.map(withCurrentDelay) : records;
}

function delayUntil(time: number): number | undefined {
  const delay = time - Date.now();
  return delay > 0 ? delay : undefined;
}

const checkSendOptions = withTiming({
  key: optional("text or null", (value) => value === null || typeof value === "string"),
  queue: aName,
  headers: optional("an object whose values are text", (value) => {
    return (
      typeof value === "object" && value !== null && Object.values(value).every((v) => typeof v === "string")
    );
  }),
});

/** Checks the arguments of a send, and gives the queue that it goes to. */
export function destination(type: MessageType, options: SendOptions | undefined, fallback: string): string {
  if (!isMessageType(type) || isAnyMessage(type)) {
    throw new ConfigError(
      "The first argument of send must be a type made by message(), not a name or anyMessage.",
    );
  }
  throwIfInvalid("the options of send", options === undefined ? [] : checkSendOptions(options, ""));
  return options?.queue ?? type.options.queue ?? fallback;
}

/** The record for a message, checked as a worker will read it. Throws a Refusal with every issue. */
export function outgoingRecord(
  type: MessageType,
  input: unknown,
  options: SendOptions | undefined,
  limits: Limits,
  warn?: Warn,
): MaybeAsync<OutgoingRecord & { readonly id: string }> {
  return andThen(encodePayload(type, input, limits, warn), ({ body, payload }) => ({
    body,
    key: options?.key === undefined ? keyOf(type, payload) : options.key,
    headers: options?.headers ? Object.entries(options.headers) : NO_HEADERS,
    id: options?.id ?? randomUUID(),
    type: type.name,
    ...((type.options.redact ?? type.options.extends) && { [REDACT_PATHS]: redactPathsOf(type) }),
    ...(options && timingOf(options)),
  }));
}

/** The ordering key that a type gives to a payload. */
export function keyOf(type: MessageType, payload: unknown): string | null {
  const key: unknown = type.options.key?.(payload) ?? null;
  if (key === null || typeof key === "string") return key;
  if (typeof key === "number" || typeof key === "bigint") return String(key);
  throw new ConfigError(
    `The key of ${type.name} (${type.site}) must return text or a number, not ${typeof key}.`,
  );
}
