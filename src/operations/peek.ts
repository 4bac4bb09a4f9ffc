import { withDeadline } from "../base/deadline.js";
import { isThenable } from "../base/maybe-async.js";
import type { BulkOptions } from "../dead-letters/options.js";
import { DecoderUnavailable, PayloadReader } from "../dead-letters/payload-reader.js";
import { type Selection, selectorOf, unescaped } from "../dead-letters/selection.js";
import { parseSource } from "../decode/json-source.js";
import { Refusal } from "../decode/refusal.js";
import { withoutOrigin } from "../records/origin.js";
import { recordToJson } from "../records/record-json.js";
import type { QueueRecord } from "../records/record.js";
import { MASK } from "../redaction/secret-index.js";
import { type MaskedRecord, maskWaiting } from "../redaction/waiting.js";
import type { Registry } from "../registry/registry.js";
import { type CompiledFilter, compileFilter } from "../rules/filter.js";
import type { WaitingMessage } from "../transports/capabilities.js";
import { browse, registryIfAny, type WaitingSource } from "./waiting.js";

export interface PeekOptions extends BulkOptions, Pick<Selection, "type" | "grep" | "where"> {
  readonly state?: WaitingMessage["state"] | undefined;
  /** Default: 20. */
  readonly limit?: number | undefined;
  /** Default: `redact` values are masked, and without the handlers whole bodies are. */
  readonly reveal?: boolean | undefined;
  /** `grep` and `where` see only what masking leaves, so that they cannot be used to guess a value. Default: true. */
  readonly blind?: boolean | undefined;
}

export interface PeekedMessage extends MaskedRecord {
  readonly state: WaitingMessage["state"];
  /** Deliveries in which something has failed. */
  readonly attempts: number;
  /** When a delayed or retrying message is due, in ISO form. */
  readonly dueAt: string | null;
  /** The throttles that it went back to its queue to wait for. */
  readonly throttles: readonly string[];
  /** The body is hidden, since without the handlers its `redact` paths are unknown. */
  readonly hidden: boolean;
}

export const PEEK_LIMIT = 20;

/** Matches a body whose text may be encoded, so that a plain search could miss it: escapes, base64 or UTF-16. */
const ENCODED = /\\|data_base64|\0/;

/** The unsettled messages that match, roughly in the order that they would run. It changes nothing. */
export async function* peek(source: WaitingSource, options: PeekOptions = {}): AsyncGenerator<PeekedMessage> {
  const { type, grep, where, limit = PEEK_LIMIT, signal, onProgress } = options;
  // These are the fields of a dead-letter selection, so reuse its validation and error messages.
  selectorOf({ type, grep, where, limit });
  const viewer = new Viewer(source.queue, await registryIfAny(source), options);
  let left = limit;
  for await (const messages of browse(source, { signal, onProgress })) {
    for (const message of await Promise.all(messages.map((each) => viewer.view(each)))) {
      if (message === undefined) continue;
      yield message;
      if (--left === 0) return;
    }
  }
}

/** Filters and masks messages. It tries the cheap tests first, since a search may read a million. */
class Viewer {
  readonly #queue: string;
  readonly #registry: Registry;
  readonly #reader: PayloadReader;
  readonly #options: PeekOptions;
  readonly #hidesBodies: boolean;
  /** Whether user code decodes the bodies of some types. */
  readonly #hasDecoders: boolean;
  readonly #types: ReadonlySet<string> | undefined;
  readonly #sought: string | undefined;
  readonly #filter: CompiledFilter | undefined;

  constructor(queue: string, registry: Registry, options: PeekOptions) {
    const { type, grep, where, reveal } = options;
    const hasTypes = registry.routes.size > 0;
    this.#queue = queue;
    this.#registry = registry;
    this.#reader = new PayloadReader(queue, hasTypes ? registry : undefined);
    this.#options = options;
    this.#hidesBodies = !hasTypes && !reveal;
    this.#hasDecoders =
      registry.inbound.some(({ options }) => options.decode) ||
      [...registry.routes.keys()].some(({ options }) => options.codec);
    this.#types = type === undefined ? undefined : new Set([type].flat().map((name) => this.#foldType(name)));
    this.#sought = grep?.toLowerCase();
    this.#filter = where && Object.keys(where).length > 0 ? compileFilter(where) : undefined;
  }

  /** Undefined if the message does not match. */
  async view({
    record: stored,
    nativeId,
    state,
    progress,
    dueAt,
  }: WaitingMessage): Promise<PeekedMessage | undefined> {
    const { state: wanted = state, reveal, blind = true } = this.#options;
    if (state !== wanted) return undefined;
    const record = { ...stored, headers: withoutOrigin(stored.headers) };
    const { type, id = nativeId } = await this.#identify(record);
    if (this.#types && (type === null || !this.#types.has(this.#foldType(type)))) return undefined;

    const plain = { ...recordToJson(record), messageId: id, type, masked: false, payload: undefined };
    const isBlind = blind && !reveal;
    if (!isBlind && !(await this.#matches(plain, () => this.#payloadOf(record, type)))) return undefined;
    const shown = await this.#show(record, plain);
    if (isBlind && !(await this.#matches(shown, () => Promise.resolve(shown.payload)))) return undefined;
    return {
      ...shown,
      state,
      attempts: progress?.attempts ?? 0,
      dueAt: dueAt === undefined ? null : new Date(dueAt).toISOString(),
      throttles: [...new Set(progress?.failures.flatMap(({ throttle }) => throttle ?? []))],
      hidden: this.#hidesBodies,
    };
  }

  async #show(record: QueueRecord, plain: MaskedRecord): Promise<MaskedRecord> {
    if (this.#options.reveal) {
      const payload = await this.#payloadOf(record, plain.type).catch((error: unknown) => {
        if (!(error instanceof DecoderUnavailable)) throw error;
        return undefined;
      });
      return { ...plain, payload };
    }
    // Even with no handlers, a replayed record knows its own `redact` paths.
    const masked = await maskWaiting(this.#registry, this.#queue, record, plain.messageId);
    if (!this.#hidesBodies || record.body === null) return masked;
    const { messageId, type, key, headers } = masked;
    return { messageId, type, key, headers, body: MASK, payload: undefined, masked: true };
  }

  async #matches(message: MaskedRecord, payload: () => Promise<string | undefined>): Promise<boolean> {
    const sought = this.#sought;
    if (sought !== undefined) {
      const { body, key, messageId, headers } = message;
      const has = (text: string | null | undefined): boolean => text?.toLowerCase().includes(sought) === true;
      if (![body, key, messageId, ...Object.values(headers)].some(has)) {
        const isPlain = !this.#hasDecoders && body !== undefined && !ENCODED.test(body ?? "");
        if (isPlain) return false;
        const text = (await payload()) ?? body ?? "";
        if (!has(text) && !has(unescaped(text))) return false;
      }
    }
    if (this.#filter === undefined) return true;
    const text = await payload();
    return text !== undefined && this.#filter.test(parseSource(text));
  }

  async #payloadOf(record: QueueRecord, type: string | null): Promise<string | undefined> {
    return (await this.#reader.read(record, type))?.text;
  }

  /** The type and the id that a worker would find. Only a record that `send` did not write has to be opened. */
  async #identify(record: QueueRecord): Promise<{ type: string | null; id: string | undefined }> {
    const { decoder, settings } = this.#registry;
    if (record.type !== undefined && record.id !== undefined)
      return { type: decoder.find(record.type)?.name ?? record.type, id: record.id };
    try {
      const decoding = decoder.decode(record, this.#queue);
      const { type, id } = isThenable(decoding)
        ? await withDeadline(decoding, settings.timeout, "It timed out.")
        : decoding;
      return { type: type.name, id: record.id ?? id };
    } catch (thrown) {
      const refusal = thrown instanceof Refusal ? thrown : undefined;
      return {
        type: refusal?.type ?? record.type ?? record.jobName ?? null,
        id: record.id ?? refusal?.messageId,
      };
    }
  }

  #foldType(name: string): string {
    return (this.#registry.decoder.find(name)?.name ?? name).trim().toLowerCase();
  }
}
