import { randomUUID } from "node:crypto";
import type { Warn } from "../../base/warn-once.js";
import { readPayload, withExact } from "../../decode/body.js";
import { checkDecoded } from "../../decode/check-payload.js";
import { isConnectWrapper } from "../../decode/connect.js";
import type { Decoder } from "../../decode/decoder.js";
import { checkBody, type Encoded, encodePayload, storeDefaults } from "../../decode/encode.js";
import { type Envelope, findEnvelope, fromBase64 } from "../../decode/envelopes.js";
import type { Parsed } from "../../decode/exact.js";
import { type Container, isObject } from "../../decode/json.js";
import { openEnvelope } from "../../decode/payload-source.js";
import { Refusal } from "../../decode/refusal.js";
import type { DecodeSettings } from "../../decode/settings.js";
import { readText } from "../../decode/text.js";
import type { MessageType } from "../../define/message.js";
import { keyOf, timingOf } from "../../sending/outgoing.js";
import { NO_HEADERS, type OutgoingRecord } from "../../records/record.js";

/** The settings from the command line that apply to every item. */
export interface Sending {
  readonly decoder: Decoder;
  readonly settings: DecodeSettings;
  /** If given, every item is a bare payload of this type. */
  readonly type: MessageType | undefined;
  readonly queue: string;
  /** Whether `queue` overrides the type's own queue. */
  readonly insistsOnQueue: boolean;
  readonly key: string | undefined;
  readonly delay: number | undefined;
  readonly at?: Date | undefined;
  readonly warn?: Warn | undefined;
}

export interface Routed {
  readonly queue: string;
  readonly record: OutgoingRecord;
}

interface Checked extends Encoded {
  readonly type: MessageType;
  readonly id?: string | undefined;
  /** The body is still in an envelope, so the type must not be named outside it. */
  readonly isWrapped?: boolean;
}

/**
 * Builds the record for an item, validated as a worker will read it. Its JSON is copied, never re-serialised.
 */
export async function toRecord(item: Parsed, sending: Sending): Promise<Routed> {
  const { type, body, payload, id, isWrapped } = await check(item, sending);
  // Only this queue's `inbound` can read the item, so it must not go to the type's own queue.
  const staysHere = sending.insistsOnQueue || (isWrapped && isInbound(sending));
  return {
    queue: staysHere ? sending.queue : (type.options.queue ?? sending.queue),
    record: {
      body,
      key: sending.key ?? keyOf(type, payload),
      headers: NO_HEADERS,
      id: id ?? randomUUID(),
      type: isWrapped ? undefined : type.name,
      ...timingOf(sending),
    },
  };
}

function check(item: Parsed, sending: Sending): Promise<Checked> {
  if (sending.type !== undefined) return checkBare(item, sending.type, sending);
  if (isInbound(sending) || hasOwnEnvelope(item, sending.settings))
    return checkWrapped(item, undefined, sending);
  const envelope = findEnvelope(item.value);
  if (envelope !== undefined && !sending.decoder.prefersQueueType(envelope, sending.queue)) {
    return checkWrapped(item, envelope, sending);
  }
  const type = sending.decoder.find(sending.queue);
  if (type !== undefined && isConnectWrapper(item.value)) return checkWrapped(item, undefined, sending);
  if (type !== undefined) return checkBare(item, type, sending);
  if (Array.isArray(item.value)) {
    throw new Refusal("malformed", "The item is an array. An array of items must be alone in its file.");
  }
  throw new Refusal(
    "malformed",
    "The item names no type in a MessageType, type or eventType field. For bare payloads, give --type.",
  );
}

function isInbound({ decoder, queue }: Sending): boolean {
  return decoder.inboundFor({ headers: NO_HEADERS }, queue) !== undefined;
}

async function checkBare(
  item: Parsed,
  type: MessageType,
  { settings, decoder, warn }: Sending,
): Promise<Checked> {
  const { limits } = settings;
  try {
    const { body, payload } = await (type.options.codec === undefined
      ? storeDefaults(type, item.value, await checkBody(type, item.text, limits), limits, warn)
      : encodePayload(type, withExact(type, item.value, item), limits, warn));
    return { type, body, payload };
  } catch (thrown) {
    const envelope = findEnvelope(item.value);
    if (thrown instanceof Refusal && envelope?.field && envelope.names.some((name) => decoder.find(name))) {
      thrown.message += ". It looks like an envelope: send those with --file and no --type.";
    }
    throw thrown;
  }
}

/** `envelope` is undefined if the item must be sent whole, for the worker to open. */
async function checkWrapped(
  item: Parsed,
  envelope: Envelope | undefined,
  sending: Sending,
): Promise<Checked> {
  const record = { body: item.text, key: null, headers: NO_HEADERS };
  const { decoder, queue, settings, warn } = sending;
  const decoded = await decoder.decode(record, queue);
  const { type, value, id } = decoded;
  if (envelope !== undefined && envelope.payload !== "base64" && type.options.codec !== undefined) {
    return { type, id, ...(await encodePayload(type, value, settings.limits, warn)) };
  }
  // Before `repair`, which may change the value.
  const body = envelope && bodyIn(item, envelope, value);
  const payload = await checkDecoded(decoded);
  if (body === undefined) return { type, id, payload, body: item.text, isWrapped: true };
  // The payload is read again, because `repair` may have changed `value`.
  const input = type.options.repair ? (await readPayload(type, body, settings.limits)).value : value;
  return { type, id, ...(await storeDefaults(type, input, { body, payload }, settings.limits, warn)) };
}

function bodyIn(item: Parsed, envelope: Envelope, decoded: unknown): Encoded["body"] | undefined {
  const held = (item.value as Container)[envelope.field];
  if (envelope.payload === "base64") return fromBase64(held as string, "The data");
  if (envelope.payload === "field" && typeof held === "string" && held !== decoded)
    return readText(held, "The payload");
  return openEnvelope(envelope, item)?.text;
}

function hasOwnEnvelope(item: Parsed, { envelope }: DecodeSettings): boolean {
  try {
    const found: unknown = envelope?.(item.value, {});
    return isObject(found) && (typeof found.type === "string" || found instanceof Promise);
  } catch {
    // The decoder will hit the same error, and report it.
    return true;
  }
}
