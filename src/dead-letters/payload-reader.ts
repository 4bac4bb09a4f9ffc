// Reads a stored record's payload as its schema sees it, for showing, searching and editing. If the handlers
// are loaded, it uses `inbound`, `envelope` and `codec`. Without them only the built-in envelopes are known.
import { isDeepStrictEqual } from "node:util";
import type { Logger } from "pino";
import { withDeadline } from "../base/deadline.js";
import { errorMessage } from "../base/describe-error.js";
import { isThenable } from "../base/maybe-async.js";
import { shareAcrossCopies } from "../base/shared-error.js";
import { withExact } from "../decode/body.js";
import type { Decoded } from "../decode/decoder.js";
import { findSpans, MAX_SOURCE_DEPTH, parseSource } from "../decode/json-source.js";
import { isContainer } from "../decode/json.js";
import { findPayloadSource, readJson } from "../decode/payload-source.js";
import { Refusal } from "../decode/refusal.js";
import { writeJson } from "../decode/write-json.js";
import { anyMessage, isAnyMessage, type MessageType } from "../define/message.js";
import { DAMAGED_CAUSE, type Letter } from "../records/letter.js";
import { byteLength, type QueueRecord } from "../records/record.js";
import { isPastLimits, maskLetter, redactionOfLetter } from "../redaction/letter.js";
import type { Registry } from "../registry/registry.js";
import { recordOf } from "./record-of.js";

/** A payload before `repair` and the schema. It is not masked. */
export interface StoredPayload {
  /** JSON, with numbers as the producer wrote them wherever the body has them. Bytes are shown as base64. */
  readonly text: string;
  /** The value itself. A codec's value may contain what JSON cannot represent, such as bytes or a Date. */
  readonly value: unknown;
  /** Undefined if the type is not registered, or the handlers are not loaded. */
  readonly type: MessageType | undefined;
  /** Whether the payload is the whole body, a part of its JSON, or what the user's code made of its bytes. */
  readonly origin: "body" | "part" | "decoded";
  /** The paths that the current definitions mask. Undefined if the body was read without the definitions. */
  readonly redact: readonly string[] | undefined;
}

/** The user's `decode` or codec cannot answer at the moment, as when its schema registry is down. */
export class DecoderUnavailable extends Error {
  static {
    shareAcrossCopies(this, "DecoderUnavailable");
  }
}

export class PayloadReader {
  readonly #queue: string;
  readonly #registry: Registry | undefined;

  constructor(queue: string, registry: Registry | undefined) {
    this.#queue = queue;
    this.#registry = registry;
  }

  /** Never rejects: an operator must be able to read messages even if the handlers fail to load. */
  static async open(queue: string, load: () => Promise<Registry>, log: Logger): Promise<PayloadReader> {
    try {
      return new PayloadReader(queue, await load());
    } catch (thrown) {
      const error = errorMessage(thrown);
      if (!error.startsWith("There is no handlers folder")) {
        log.warn(
          { error },
          "The handlers could not be loaded, so payloads are read without inbound, envelope or codec.",
        );
      }
      return new PayloadReader(queue, undefined);
    }
  }

  /**
   * Undefined if the body cannot be read. `typeName` is the type that a worker once read the record as, if that
   * is known. Rejects only with a DecoderUnavailable.
   */
  async read(record: QueueRecord, typeName?: string | null): Promise<StoredPayload | undefined> {
    const registry = this.#registry;
    if (record.body === null || byteLength(record.body) > (registry?.settings.limits.bodyBytes ?? Infinity))
      return undefined;
    const decoded = registry && (await this.#decode(record, registry));
    if (registry && decoded && decoded.value !== undefined) return describe(decoded, record, registry);
    return this.#readBuiltIn(record, typeName);
  }

  /** A dead letter's payload as JSON that may be shown. `letter` must be the stored one, not a masked view. */
  async show(letter: Letter, reveal: boolean): Promise<Pick<StoredPayload, "text" | "origin"> | undefined> {
    // A body past the limits must not be parsed, and a damaged dead letter has no body that a worker wrote.
    if (letter.cause === DAMAGED_CAUSE || isPastLimits(letter, this.#registry?.settings.limits))
      return undefined;
    const payload = await this.read(recordOf(letter), letter.type);
    if (payload === undefined || reveal) return payload;
    // This is the payload before repair or conversion, so it may hold a secret in a place that no `redact`
    // path names.
    const { type } = payload;
    if (letter.redactWhole && type && (type.options.repair ?? this.#registry?.route(type).conversion))
      return undefined;
    if (payload.redact !== undefined) return { text: maskedText(letter, payload), origin: payload.origin };
    return letter.redact?.length ? this.#readBuiltIn(recordOf(maskLetter(letter)), letter.type) : payload;
  }

  #readBuiltIn(record: QueueRecord, typeName: string | null | undefined): StoredPayload | undefined {
    // No envelope is guessed on a queue that has `inbound`.
    const isDeclared = this.#registry?.decoder.inboundFor(record, this.#queue) !== undefined;
    const source = findPayloadSource(isDeclared ? { ...record, type: "" } : record, typeName);
    if (source === undefined) return undefined;
    const origin = source.envelope?.field ? "part" : "body";
    return { text: source.text, value: source.value, type: undefined, origin, redact: undefined };
  }

  /** What a worker would give the schema, or undefined if it would refuse the record before that. */
  async #decode(record: QueueRecord, { decoder, settings }: Registry): Promise<Decoded | undefined> {
    try {
      const decoded = decoder.decode(record, this.#queue, anyMessage);
      if (!isThenable(decoded)) return decoded;
      return await withDeadline(decoded, settings.timeout, `It timed out after ${settings.timeout} ms.`);
    } catch (cause) {
      if (cause instanceof Refusal) return undefined;
      // The cause is left out of the text, because the user's error may quote a masked value.
      throw new DecoderUnavailable(
        "A payload cannot be read at the moment: its decode function or codec timed out, or threw " +
          "RetryLaterError. Check what it depends on, such as a schema registry, and try again.",
      );
    }
  }
}

/** The payload with the paths stored in the dead letter masked, and those of the current definitions too. */
export function maskedText(letter: Letter, { text, redact = [] }: StoredPayload): string {
  const paths = [...new Set([...(letter.redact ?? []), ...redact])];
  return paths.length === 0 ? text : redactionOfLetter({ ...letter, redact: paths }).payload(text);
}

function describe(decoded: Decoded, record: QueueRecord, registry: Registry): StoredPayload | undefined {
  const { value, source } = decoded;
  const type = isAnyMessage(decoded.type) ? undefined : decoded.type;
  // The type is unknown, so mask the paths of every type.
  const redact = type
    ? registry.route(type).redact
    : [...registry.routes.values()].flatMap((route) => route.redact);
  try {
    const text =
      sourceText(decoded) ?? writeJson(value, type?.options.exact ?? [], MAX_SOURCE_DEPTH, "display").text;
    const isWhole = source?.text === text && (record.body === text || readJson(record.body)?.text === text);
    return {
      text,
      value,
      type,
      origin: source === undefined ? "decoded" : isWhole ? "body" : "part",
      redact,
    };
  } catch {
    // The user's code returned a value that nests too deeply, or has a getter that throws.
    return undefined;
  }
}

/** The payload's own text in the body, unless the user's code has built or changed the payload. */
function sourceText({ type, value, source }: Decoded): string | undefined {
  const path = source && pathTo(value, source.value);
  const span = source && path && findSpans(source.text, path.join(".")).at(-1);
  if (!source || !span) return undefined;
  const text = path.length === 0 ? source.text : source.text.slice(span.start, span.end);
  const fresh = { text, value: parseSource(text) };
  return isDeepStrictEqual(withExact(type, fresh.value, fresh), value) ? text : undefined;
}

function pathTo(target: unknown, value: unknown): string[] | undefined {
  if (value === target) return [];
  if (!isContainer(value)) return undefined;
  for (const [key, child] of Object.entries(value)) {
    const rest = pathTo(target, child);
    if (rest) return [key, ...rest];
  }
  return undefined;
}
