import { clip, errorMessage } from "../base/describe-error.js";
import { andThen, ignore, isThenable, type MaybeAsync } from "../base/maybe-async.js";
import { didYouMean } from "../base/nearest.js";
import { printable } from "../base/printable.js";
import type { InboundDefinition, InboundOptions } from "../define/inbound.js";
import { isAnyMessage, type MessageType } from "../define/message.js";
import { type Bytes, headersAsText, headerValue, type QueueRecord } from "../records/record.js";
import { checkSize, parseBody, type Reading, readPayload, readPicked, TOMBSTONE, withExact } from "./body.js";
import { isConnectWrapper, unwrapConnect } from "./connect.js";
import {
  type Envelope,
  explainEnvelope,
  explainUnknownType,
  findEnvelope,
  findTypeHeaders,
  foldTypeName,
  fromBase64,
  idInHeaders,
  isWeak,
  type TypeHeaders,
} from "./envelopes.js";
import type { Parsed } from "./exact.js";
import { InboundReader } from "./inbound.js";
import { type Container, isObject } from "./json.js";
import { asksToWait, Refusal } from "./refusal.js";
import type { DecodeSettings } from "./settings.js";

/** A record's type, and the value that its `repair` and schema are to see. */
export interface Decoded extends Reading {
  readonly type: MessageType;
  /** The id from `inbound`, the envelope or a header, if there is one. */
  readonly id: string | undefined;
}

type Id = string | undefined;

const MAX_NAME_BYTES = 256;

/** Finds the type and the payload of a record, in the order that docs/formats.md gives. */
export class Decoder {
  readonly #settings: DecodeSettings;
  readonly #byName = new Map<string, MessageType>();
  readonly #byFoldedName = new Map<string, MessageType>();
  readonly #inbound = new Map<string, InboundOptions>();

  constructor(
    types: readonly MessageType[],
    settings: DecodeSettings,
    inbound: readonly InboundDefinition[] = [],
  ) {
    this.#settings = settings;
    const named = types.filter((type) => !isAnyMessage(type));
    const aliases = named.flatMap((type) => (type.options.aliases ?? []).map((as) => [as, type] as const));
    for (const [name, type] of [...aliases, ...named.map((type) => [type.name, type] as const)]) {
      this.#byName.set(name, type);
      this.#byFoldedName.set(foldTypeName(name), type);
    }
    for (const { queues, options } of inbound) for (const queue of queues) this.#inbound.set(queue, options);
  }

  /** By name or alias, whatever its letter case and the spaces around it. */
  find(name: string): MessageType | undefined {
    return this.#byName.get(name) ?? this.#byFoldedName.get(foldTypeName(name));
  }

  /** Like `find`, but throws an `unknown-type` Refusal that suggests the nearest name. */
  named(name: string): MessageType {
    return this.find(name) ?? this.#unknown(name, undefined);
  }

  /** The `inbound` options that apply to a record, if any do. */
  inboundFor(record: Pick<QueueRecord, "type" | "headers">, queue: string): InboundOptions | undefined {
    const options = record.type === undefined ? this.#inbound.get(queue) : undefined;
    return options && !headerValue(record.headers, "postroom-type")?.trim() ? options : undefined;
  }

  /** Whether user code builds the payload from the body. If so, `redact` paths cannot be applied to the body. */
  reshapes(record: Pick<QueueRecord, "type" | "headers">, queue: string): boolean {
    const options = this.inboundFor(record, queue);
    return (options?.decode ?? options?.payload) !== undefined;
  }

  /**
   * Fails only with a Refusal, or with the user's RetryLaterError or DeferError. `ifUnknown` stands in for a type
   * that `inbound` or the `envelope` option names and that is not registered, so that the payload can be shown.
   */
  decode(record: QueueRecord, queue: string, ifUnknown?: MessageType): MaybeAsync<Decoded> {
    const inbound = this.#inbound.size === 0 ? undefined : this.inboundFor(record, queue);
    if (inbound !== undefined) {
      return this.#fromInbound(new InboundReader(inbound, record, queue, this.#settings.limits), ifUnknown);
    }
    const { body, jobName } = record;
    const id = idInHeaders(record.headers);
    if (record.type !== undefined)
      return this.#bare(this.find(record.type) ?? this.#unknown(record.type, id), body, id);

    const headers = findTypeHeaders(record.headers);
    const type = headers
      ? this.#findAny(headers.names)
      : jobName === undefined
        ? undefined
        : this.find(jobName);
    if (type !== undefined) return this.#bare(type, body, id);
    if (headers !== undefined) return this.#despiteHeaders(record, headers, id);
    try {
      checkSize(body, this.#settings.limits);
      return this.#fromBody(record, queue, id, ifUnknown);
    } catch (thrown) {
      throw labelled(thrown, jobName, id);
    }
  }

  #fromInbound(reader: InboundReader, ifUnknown: MessageType | undefined): MaybeAsync<Decoded> {
    const read = (): MaybeAsync<Decoded> =>
      andThen(reader.decodeBody(), () => {
        const name = reader.typeName();
        const type = (name === undefined ? undefined : this.find(name)) ?? ifUnknown;
        if (type === undefined)
          throw name === undefined ? inboundGaveNoType() : this.#unknownType(name, undefined);
        return andThen(reader.payload(type), (reading) => assemble(type, reader.id(), reading));
      });
    // The type and the id may come from headers, so they may be known even if the body cannot be read.
    const fail = (thrown: unknown): never => {
      if (!(thrown instanceof Refusal)) throw thrown;
      const name = orUndefined(() => reader.typeName());
      throw labelled(
        thrown,
        name && (this.find(name)?.name ?? name),
        orUndefined(() => reader.id()),
      );
    };
    try {
      const result = read();
      return isThenable(result) ? result.then(undefined, fail) : result;
    } catch (thrown) {
      return fail(thrown);
    }
  }

  #bare(type: MessageType, body: Bytes | null, id: Id): MaybeAsync<Decoded> {
    const { limits } = this.#settings;
    return decoded(type, id, () => {
      checkSize(body, limits);
      const reading = readPayload(type, body, limits);
      return isThenable(reading) ? reading : outOfWrapper(type, reading);
    });
  }

  /**
   * The headers name no registered type. Only a registered type from a more reliable source overrides them.
   */
  #despiteHeaders(record: QueueRecord, { names, yieldsTo }: TypeHeaders, id: Id): MaybeAsync<Decoded> {
    const { body } = record;
    const { limits } = this.#settings;
    const parsed =
      yieldsTo === "nothing"
        ? undefined
        : orUndefined(() => {
            checkSize(body, limits);
            return body === null ? TOMBSTONE : parseBody(body, limits.depth);
          });
    if (parsed !== undefined) {
      const custom = orUndefined(() => this.#askEnvelopeOption(parsed, record), true);
      const type = custom && this.find(custom.type);
      if (type) return this.#openCustom(type, custom.payload, parsed, id);
      const envelope = yieldsTo === "body" && !custom ? findEnvelope(parsed.value) : undefined;
      if (envelope && this.#findAny(envelope.names)) return this.#open(envelope, parsed, id);
    }
    return this.#unknown(names[0] ?? "", id);
  }

  #fromBody(
    record: QueueRecord,
    queue: string,
    id: Id,
    ifUnknown: MessageType | undefined,
  ): MaybeAsync<Decoded> {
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
      const type = this.find(custom.type) ?? ifUnknown ?? this.#unknown(custom.type, id);
      return this.#openCustom(type, custom.payload, parsed, id);
    }
    const envelope = findEnvelope(parsed.value);
    if (jobName !== undefined) {
      // A job's data with only a field named "type" is more likely a payload than an envelope.
      return envelope?.field ? this.#open(envelope, parsed, id) : this.#unknown(jobName, id);
    }
    if (envelope !== undefined && !this.prefersQueueType(envelope, queue))
      return this.#open(envelope, parsed, id);
    if (queueType === undefined) throw namesNoType(body, queue);
    if (queueType.options.codec !== undefined) return this.#bare(queueType, body, id);
    return decoded(queueType, id, () =>
      outOfWrapper(queueType, { value: withExact(queueType, parsed.value, parsed), source: parsed }),
    );
  }

  /** Whether what looks like an envelope is a payload of the queue's own type, with a field named `type`. */
  prefersQueueType(envelope: Envelope, queue: string): boolean {
    return isWeak(envelope) && this.#findAny(envelope.names) === undefined && this.find(queue) !== undefined;
  }

  #askEnvelopeOption(parsed: Parsed, record: QueueRecord): { type: string; payload: unknown } | undefined {
    const { envelope } = this.#settings;
    if (envelope === undefined) return undefined;
    let found: unknown;
    try {
      found = envelope(parsed.value, headersAsText(record.headers));
    } catch (thrown) {
      if (asksToWait(thrown)) throw thrown;
      // Few such functions expect null, and a tombstone has no envelope to misread.
      if (parsed === TOMBSTONE) return undefined;
      throw new Refusal("malformed", `The envelope option threw: ${errorMessage(thrown)}`);
    }
    if (isThenable(found)) {
      found.then(undefined, ignore);
      throw new Refusal("malformed", "The envelope option returned a promise. It must not be async.");
    }
    if (!isObject(found) || typeof found.type !== "string") return undefined;
    return { type: found.type, payload: found.payload };
  }

  #openCustom(type: MessageType, held: unknown, parsed: Parsed, id: Id): MaybeAsync<Decoded> {
    return decoded(type, id, () =>
      readPicked(type, held, parsed, this.#settings.limits, "The envelope's payload"),
    );
  }

  #open(envelope: Envelope, source: Parsed, headerId: Id): MaybeAsync<Decoded> {
    const { names, payload, field, id = headerId } = envelope;
    const { limits } = this.#settings;
    const type = this.#findAny(names) ?? this.#unknown(names[0] ?? "", id, explainUnknownType(envelope));
    const body = source.value as Container;
    const subject = `The field "${clip(field, 64)}"`;
    const read = (): MaybeAsync<Reading> => {
      switch (payload) {
        case "field":
          return readPicked(type, body[field], source, limits, subject);
        case "base64":
          return readPayload(type, fromBase64(body[field] as string, subject), limits, subject);
        case "flat":
          return { value: withExact(type, body, source), source };
        case "absent":
          return { value: null };
      }
    };
    return decoded(type, id, read, (issues) => explainEnvelope(envelope, body, issues));
  }

  #findAny(names: readonly string[]): MessageType | undefined {
    for (const name of names) {
      const type = this.find(name);
      if (type !== undefined) return type;
    }
    return undefined;
  }

  #unknown(name: string, id: Id, note?: string): never {
    throw this.#unknownType(name, id, note);
  }

  #unknownType(name: string, messageId: Id, note?: string): Refusal {
    const type = clip(name.trim(), MAX_NAME_BYTES);
    const advice =
      didYouMean(type, this.#byName.keys()) || " Define it with message(), or add it to a type's aliases.";
    const text = `No message type is named "${printable(type)}".${advice}`;
    return new Refusal("unknown-type", note ? `${text} ${note}` : text, { type, messageId });
  }
}

function outOfWrapper(type: MessageType, reading: Reading): MaybeAsync<Reading> {
  return isConnectWrapper(reading.value) ? unwrapConnect(type, reading, reading.value) : reading;
}

function assemble(type: MessageType, id: Id, reading: Reading, explainGuess = reading.explainGuess): Decoded {
  return { type, id, value: reading.value, source: reading.source, explainGuess };
}

function decoded(
  type: MessageType,
  id: Id,
  read: () => MaybeAsync<Reading>,
  explainGuess?: Reading["explainGuess"],
): MaybeAsync<Decoded> {
  try {
    const reading = read();
    if (!isThenable(reading)) return assemble(type, id, reading, explainGuess);
    return reading.then(
      (later) => assemble(type, id, later, explainGuess),
      (thrown: unknown) => {
        throw labelled(thrown, type.name, id);
      },
    );
  } catch (thrown) {
    throw labelled(thrown, type.name, id);
  }
}

/**
 * Runs a fallback and ignores its error, which must not replace the original one. With `mayRetry`, a
 * RetryLaterError or DeferError is rethrown.
 */
function orUndefined<T>(read: () => T, mayRetry = false): T | undefined {
  try {
    return read();
  } catch (thrown) {
    if (mayRetry && asksToWait(thrown)) throw thrown;
    return undefined;
  }
}

/** Adds the message's type and id to a refusal, as far as they are known. */
function labelled(thrown: unknown, type: string | undefined, id: Id): unknown {
  if (!(thrown instanceof Refusal)) return thrown;
  if (thrown.type !== undefined && (thrown.messageId !== undefined || id === undefined)) return thrown;
  return new Refusal(thrown.reason, thrown.message, {
    issues: thrown.issues,
    type: thrown.type ?? (type === undefined ? undefined : clip(type, MAX_NAME_BYTES)),
    messageId: thrown.messageId ?? id,
  });
}

function inboundGaveNoType(): Refusal {
  return new Refusal(
    "unknown-type",
    "The type function of this queue's inbound() returned no type for the record.",
  );
}

function namesNoType(body: Bytes | null, queue: string): Refusal {
  const inBody = body === null ? "it is a tombstone" : "the body has no MessageType, type or eventType text";
  return new Refusal(
    "malformed",
    `The message names no type: it has no type header, ${inBody}, and no type is named after the queue ` +
      `"${clip(queue, MAX_NAME_BYTES)}".`,
  );
}
