import { randomUUID } from "node:crypto";
import { withExact } from "../../decode/body.js";
import { checkPayload } from "../../decode/check-payload.js";
import type { Decoder } from "../../decode/decoder.js";
import { checkBody, type Encoded, encodePayload } from "../../decode/encode.js";
import { type Envelope, findEnvelope, fromBase64 } from "../../decode/envelopes.js";
import type { Parsed } from "../../decode/exact.js";
import { type Container, isObject } from "../../decode/json.js";
import { openEnvelope } from "../../decode/payload-source.js";
import { Refusal } from "../../decode/refusal.js";
import type { DecodeSettings } from "../../decode/settings.js";
import { readText } from "../../decode/text.js";
import type { MessageType } from "../../define/message.js";
import { keyOf } from "../../sending/outgoing.js";
import { NO_HEADERS, type OutgoingRecord } from "../../records/record.js";

/** What the command line knows beside an item. */
export interface Sending {
  readonly decoder: Decoder;
  readonly settings: DecodeSettings;
  /** If given, every item is a bare payload of this type. */
  readonly type: MessageType | undefined;
  readonly queue: string;
  /** Whether `queue` overrules a type's own. */
  readonly insistsOnQueue: boolean;
  readonly key: string | undefined;
  readonly delay: number | undefined;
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

/** The record for an item, checked as a worker will read it. Its JSON is cut out, never written anew. */
export async function toRecord(item: Parsed, sending: Sending): Promise<Routed> {
  const { type, body, payload, id, isWrapped } = await check(item, sending);
  return {
    queue: sending.insistsOnQueue ? sending.queue : (type.options.queue ?? sending.queue),
    record: {
      body,
      key: sending.key ?? keyOf(type, payload),
      headers: NO_HEADERS,
      id: id ?? randomUUID(),
      type: isWrapped ? undefined : type.name,
      delay: sending.delay,
    },
  };
}

function check(item: Parsed, sending: Sending): Promise<Checked> {
  if (sending.type !== undefined) return checkBare(item, sending.type, sending);
  if (hasOwnEnvelope(item, sending.settings)) return checkWrapped(item, undefined, sending);
  const envelope = findEnvelope(item.value);
  if (envelope !== undefined) return checkWrapped(item, envelope, sending);
  const type = sending.decoder.find(sending.queue);
  if (type !== undefined) return checkBare(item, type, sending);
  if (Array.isArray(item.value)) {
    throw new Refusal("malformed", "The item is an array. An array of items must be alone in its file.");
  }
  throw new Refusal(
    "malformed",
    "The item names no type in a MessageType, type or eventType field. For bare payloads, give --type.",
  );
}

async function checkBare(item: Parsed, type: MessageType, { settings, decoder }: Sending): Promise<Checked> {
  try {
    const { body, payload } = await (type.options.codec === undefined
      ? checkBody(type, item.text, settings.limits)
      : encodePayload(type, withExact(type, item.value, item), settings.limits));
    return { type, body, payload };
  } catch (thrown) {
    const envelope = findEnvelope(item.value);
    if (thrown instanceof Refusal && envelope?.field && envelope.names.some((name) => decoder.find(name))) {
      thrown.message += ". It looks like an envelope: send those with --file and no --type.";
    }
    throw thrown;
  }
}

/** `envelope` is undefined if only the user's `envelope` option can open the item. */
async function checkWrapped(
  item: Parsed,
  envelope: Envelope | undefined,
  sending: Sending,
): Promise<Checked> {
  const record = { body: item.text, key: null, headers: NO_HEADERS };
  const { type, value, id } = await sending.decoder.decode(record, sending.queue);
  if (envelope !== undefined && envelope.payload !== "base64" && type.options.codec !== undefined) {
    return { type, id, ...(await encodePayload(type, value, sending.settings.limits)) };
  }
  // Before `repair`, which may change the value.
  const body = envelope && bodyIn(item, envelope, value);
  const payload = await checkPayload(type, value);
  return { type, id, payload, body: body ?? item.text, isWrapped: body === undefined };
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
    // The decoder meets the same throw, and reports it.
    return true;
  }
}
