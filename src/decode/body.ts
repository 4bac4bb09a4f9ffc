import { errorMessage } from "../base/describe-error.js";
import { andThen, isThenable, type MaybeAsync } from "../base/maybe-async.js";
import type { Codec, MessageType } from "../define/message.js";
import type { Issue } from "../records/letter.js";
import { type Bytes, toBuffer } from "../records/record.js";
import { accepts } from "./check-payload.js";
import { opensJson } from "./envelopes.js";
import { keepExact, type Parsed } from "./exact.js";
import { parseJson } from "./json.js";
import { asksToWait, Refusal } from "./refusal.js";
import type { Limits } from "./settings.js";
import { likelyEncoding, readText } from "./text.js";

const BODY = "The body";

/** What a tombstone is read as. */
export const TOMBSTONE: Parsed = { text: "null", value: null };

/** A payload as it was read from a body, before `repair` and the schema. */
export interface Reading {
  readonly value: unknown;
  /** The JSON that the value is, or was taken from. Undefined if the body was not read as JSON. */
  readonly source?: Parsed | undefined;
  /** Returns a note on what was assumed about the body, if that assumption may have caused these issues. */
  readonly explainGuess?: ((issues: readonly Issue[]) => string | undefined) | undefined;
}

/** Confluent Schema Registry framing: byte 0, then a big-endian schema id. */
export const PREFIX_BYTES = 5;

export function schemaIdOf(bytes: Bytes): number | undefined {
  const first = typeof bytes === "string" ? bytes.charCodeAt(0) : bytes[0];
  return first === 0 && Buffer.byteLength(bytes) >= PREFIX_BYTES
    ? toBuffer(bytes).readUInt32BE(1)
    : undefined;
}

export function checkSize(body: Bytes | null, limits: Limits): void {
  // One UTF-16 unit takes at most three bytes, so most bodies need no counting.
  if (body === null || body.length * 3 <= limits.bodyBytes) return;
  const size = Buffer.byteLength(body);
  if (size <= limits.bodyBytes) return;
  throw new Refusal(
    "too-large",
    `The body has ${size} bytes, and the limit is ${limits.bodyBytes} (limits.bodyBytes).`,
  );
}

/** The value in bytes that hold a bare payload of `type`. A tombstone is null. */
export function readPayload(
  type: MessageType,
  bytes: Bytes | null,
  limits: Limits,
  subject = BODY,
): MaybeAsync<Reading> {
  if (bytes === null) return { value: null };
  const { codec } = type.options;
  if (codec !== undefined) return andThen(runCodec(type, codec, bytes), (value) => ({ value }));
  const source = parseBody(bytes, limits.depth, subject);
  return { value: withExact(type, source.value, source), source };
}

/**
 * Reads a payload that was extracted from `source`. A string may be the payload itself or JSON that encodes it.
 * For a string such as `"42"`, only the schema can tell which.
 */
export function readPicked(
  type: MessageType,
  held: unknown,
  source: Parsed | undefined,
  limits: Limits,
  subject: string,
): MaybeAsync<Reading> {
  if (typeof held !== "string") return { value: source ? withExact(type, held, source) : held, source };
  return andThen(!opensJson(held) && accepts(type, held), (isPayload) => {
    if (isPayload) return { value: held };
    const inner = parseText(readText(held, subject), limits.depth, subject);
    return { value: withExact(type, inner.value, inner), source: inner };
  });
}

/** `payload`, which is part of `parsed`, with the numbers that its type lists under `exact` as text. */
export function withExact(type: MessageType, payload: unknown, parsed: Parsed): unknown {
  if (type.options.exact !== undefined) keepExact(payload, type.options.exact, parsed);
  return payload;
}

/** The JSON in `bytes`, behind a byte-order mark or a Schema Registry prefix if there is one. */
export function parseBody(bytes: Bytes, depth: number, subject = BODY): Parsed {
  if (schemaIdOf(bytes) !== undefined) return parseFramed(toBuffer(bytes), depth, subject);
  return parseText(readText(bytes, subject), depth, subject);
}

export function parseText(text: string, depth: number, subject: string): Parsed {
  return { text, value: parseJson(text, depth, subject) };
}

function parseFramed(bytes: Buffer, depth: number, subject: string): Parsed {
  try {
    return parseText(readText(bytes.subarray(PREFIX_BYTES), subject), depth, subject);
  } catch (error) {
    if (!(error instanceof Refusal) || error.reason !== "malformed") throw error;
    const encoding = likelyEncoding(bytes);
    throw new Refusal(
      "malformed",
      `${subject} begins with Schema Registry id ${bytes.readUInt32BE(1)}, and what follows is not JSON. ` +
        "For Avro or Protobuf, give the type a codec." +
        (encoding?.startsWith("UTF") ? ` It may instead be ${encoding}; have the producer write UTF-8.` : ""),
    );
  }
}

function runCodec(type: MessageType, codec: Codec, bytes: Bytes): MaybeAsync<unknown> {
  const refuse = (thrown: unknown): never => {
    if (asksToWait(thrown)) throw thrown;
    throw new Refusal("malformed", `The codec of ${type.name} cannot read the body: ${errorMessage(thrown)}`);
  };
  try {
    // A copy, so that a codec or a handler that writes to it cannot change what a dead letter keeps.
    const value = codec.decode(Buffer.from(bytes));
    return isThenable(value) ? value.then(undefined, refuse) : value;
  } catch (thrown) {
    return refuse(thrown);
  }
}
