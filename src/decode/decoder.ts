import { clip, errorMessage } from "../base/describe-error.js";
import { andThen, isThenable, type MaybeAsync } from "../base/maybe-async.js";
import { didYouMean } from "../base/nearest.js";
import { printable } from "../base/printable.js";
import { isRetryLater } from "../define/errors.js";
import { isAnyMessage, type MessageType } from "../define/message.js";
import { type Bytes, headersAsText, type QueueRecord } from "../records/record.js";
import { checkSize, parseBody, parseText, readPayload, withExact } from "./body.js";
import { accepts } from "./check-payload.js";
import { type Envelope, findEnvelope, fromBase64, opensJson } from "./envelopes.js";
import type { Parsed } from "./exact.js";
import { type Container, isObject } from "./json.js";
import { Refusal } from "./refusal.js";
import type { DecodeSettings } from "./settings.js";
import { readText } from "./text.js";
import { idInHeaders, namesInHeaders } from "./type-headers.js";

/** A record's type, and the value that its `repair` and schema are to see. */
export interface Decoded {
  readonly type: MessageType;
  readonly value: unknown;
  /** The id in the envelope or a header, if there is one. */
  readonly id: string | undefined;
}

const TOMBSTONE: Parsed = { text: "null", value: null };
const MAX_NAME_BYTES = 256;

/** Finds the type and the payload of a record. */
export class Decoder {
  readonly #settings: DecodeSettings;
  readonly #byName = new Map<string, MessageType>();
  readonly #byLooseName = new Map<string, MessageType>();

  constructor(types: readonly MessageType[], settings: DecodeSettings) {
    this.#settings = settings;
    const named = types.filter((type) => !isAnyMessage(type));
    const aliases = named.flatMap((type) => (type.options.aliases ?? []).map((as) => [as, type] as const));
    for (const [name, type] of [...aliases, ...named.map((type) => [type.name, type] as const)]) {
      this.#byName.set(name, type);
      this.#byLooseName.set(loosen(name), type);
    }
  }

  /** By name or alias, whatever its letter case and the spaces around it. */
  find(name: string): MessageType | undefined {
    return this.#byName.get(name) ?? this.#byLooseName.get(loosen(name));
  }

  /** The same, but throws an `unknown-type` Refusal that suggests the nearest name. */
  named(name: string): MessageType {
    return this.#firstRegistered([name], undefined);
  }

  /** Fails only with a Refusal, or with a RetryLaterError from the user's code. */
  decode(record: QueueRecord, queue: string): MaybeAsync<Decoded> {
    const id = idInHeaders(record.headers);
    const type = this.#typeOutsideBody(record, id);
    if (type !== undefined) return this.#bare(type, record.body, id);
    try {
      checkSize(record.body, this.#settings.limits);
      return this.#fromBody(record, queue, id);
    } catch (thrown) {
      throw labelled(thrown, record.jobName, id);
    }
  }

  #typeOutsideBody(record: QueueRecord, id: string | undefined): MessageType | undefined {
    if (record.type !== undefined) return this.find(record.type) ?? this.#unknown([record.type], id);
    const names = namesInHeaders(record.headers);
    if (names.length > 0) return this.#firstRegistered(names, id);
    return record.jobName === undefined ? undefined : this.find(record.jobName);
  }

  #bare(type: MessageType, body: Bytes | null, id: string | undefined): MaybeAsync<Decoded> {
    const { limits } = this.#settings;
    return decoded(type, id, () => {
      checkSize(body, limits);
      return readPayload(type, body, limits);
    });
  }

  #fromBody(record: QueueRecord, queue: string, id: string | undefined): MaybeAsync<Decoded> {
    const { body, jobName } = record;
    const queueType = jobName === undefined ? this.find(queue) : undefined;
    let parsed: Parsed;
    try {
      parsed = body === null ? TOMBSTONE : parseBody(body, this.#settings.limits.depth);
    } catch (thrown) {
      if (queueType?.options.codec !== undefined) return this.#bare(queueType, body, id);
      throw labelled(thrown, queueType?.name, id);
    }

    const custom = this.#askEnvelopeOption(parsed, record);
    if (custom !== undefined) {
      const type = this.#firstRegistered([custom.type], id);
      return decoded(type, id, () => this.#unwrap(type, custom.payload, parsed, "The envelope's payload"));
    }
    const envelope = findEnvelope(parsed.value);
    // A job's data with only a field named "type" is more likely a payload than an envelope.
    if (envelope !== undefined && (jobName === undefined || envelope.field !== "")) {
      return this.#open(envelope, parsed, envelope.id ?? id);
    }
    if (jobName !== undefined) return this.#unknown([jobName], id);
    if (queueType === undefined) throw namesNoType(body, queue);
    if (queueType.options.codec !== undefined) return this.#bare(queueType, body, id);
    return { type: queueType, value: withExact(queueType, parsed.value, parsed), id };
  }

  #askEnvelopeOption(parsed: Parsed, record: QueueRecord): { type: string; payload: unknown } | undefined {
    const { envelope } = this.#settings;
    if (envelope === undefined) return undefined;
    let found: unknown;
    try {
      found = envelope(parsed.value, headersAsText(record.headers));
    } catch (thrown) {
      if (isRetryLater(thrown)) throw thrown;
      // Few such functions expect null, and a tombstone has no envelope to misread.
      if (parsed === TOMBSTONE) return undefined;
      throw new Refusal("malformed", `The envelope option threw: ${errorMessage(thrown)}`);
    }
    if (isThenable(found)) {
      found.then(undefined, () => undefined);
      throw new Refusal("malformed", "The envelope option returned a promise. It must not be async.");
    }
    if (!isObject(found) || typeof found.type !== "string") return undefined;
    return { type: found.type, payload: found.payload };
  }

  #open({ names, payload, field }: Envelope, parsed: Parsed, id: string | undefined): MaybeAsync<Decoded> {
    const type = this.#firstRegistered(names, id);
    const held = (parsed.value as Container)[field];
    const subject = `The field "${clip(field, 64)}"`;
    return decoded(type, id, () => {
      switch (payload) {
        case "field":
          return this.#unwrap(type, held, parsed, subject);
        case "base64":
          return readPayload(type, fromBase64(held as string, subject), this.#settings.limits, subject);
        case "flat":
          return withExact(type, parsed.value, parsed);
        case "absent":
          return null;
      }
    });
  }

  /** A payload field holds a value or JSON in a string. Only the schema can tell which `"42"` is. */
  #unwrap(type: MessageType, held: unknown, parsed: Parsed, subject: string): MaybeAsync<unknown> {
    if (typeof held !== "string") return withExact(type, held, parsed);
    return andThen(!opensJson(held) && accepts(type, held), (isPayload) => {
      if (isPayload) return held;
      const inner = parseText(readText(held, subject), this.#settings.limits.depth, subject);
      return withExact(type, inner.value, inner);
    });
  }

  #firstRegistered(names: readonly string[], id: string | undefined): MessageType {
    for (const name of names) {
      const type = this.find(name);
      if (type !== undefined) return type;
    }
    return this.#unknown(names, id);
  }

  #unknown(names: readonly string[], messageId: string | undefined): never {
    const type = clip((names[0] ?? "").trim(), MAX_NAME_BYTES);
    const advice =
      didYouMean(type, this.#byName.keys()) || " Define it with message(), or add it to a type's aliases.";
    throw new Refusal("unknown-type", `No message type is named "${printable(type)}".${advice}`, {
      type,
      messageId,
    });
  }
}

function loosen(name: string): string {
  return name.trim().toLowerCase();
}

function decoded(type: MessageType, id: string | undefined, read: () => unknown): MaybeAsync<Decoded> {
  try {
    const value = read();
    if (!isThenable(value)) return { type, value, id };
    return value.then(
      (later) => ({ type, value: later, id }),
      (thrown: unknown) => {
        throw labelled(thrown, type.name, id);
      },
    );
  } catch (thrown) {
    throw labelled(thrown, type.name, id);
  }
}

/** Adds to a refusal as much as is known of its message. */
function labelled(thrown: unknown, type: string | undefined, id: string | undefined): unknown {
  if (!(thrown instanceof Refusal) || thrown.type !== undefined) return thrown;
  return new Refusal(thrown.reason, thrown.message, {
    issues: thrown.issues,
    type: type === undefined ? undefined : clip(type, MAX_NAME_BYTES),
    messageId: thrown.messageId ?? id,
  });
}

function namesNoType(body: Bytes | null, queue: string): Refusal {
  const inBody = body === null ? "it is a tombstone" : "the body has no MessageType, type or eventType text";
  return new Refusal(
    "malformed",
    `The message names no type: it has no type header, ${inBody}, and no type is named after the queue ` +
      `"${clip(queue, MAX_NAME_BYTES)}".`,
  );
}
