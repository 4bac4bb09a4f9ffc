import { randomUUID } from "node:crypto";
import { throwIfFaulty, ConfigError } from "../base/config-error.js";
import { andThen, type MaybeAsync } from "../base/maybe-async.js";
import { aName, fields, milliseconds, optional } from "../base/option-checks.js";
import type { Warn } from "../base/warn-once.js";
import { encodePayload } from "../decode/encode.js";
import type { Limits } from "../decode/settings.js";
import type { SendOptions } from "../define/context.js";
import { isAnyMessage, type MessageType } from "../define/message.js";
import { NO_HEADERS, type OutgoingRecord } from "../records/record.js";
import { isMessageType } from "../registry/catalog.js";

const TEN_YEARS = 10 * 365 * 86_400_000;

export const checkDelay = milliseconds(0, TEN_YEARS);

const checkSendOptions = fields({
  key: optional("text or null", (value) => value === null || typeof value === "string"),
  id: aName,
  delay: checkDelay,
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
  throwIfFaulty("the options of send", options === undefined ? [] : checkSendOptions(options, ""));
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
    delay: options?.delay,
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
