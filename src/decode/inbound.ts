// Reads a record as its queue's `inbound` definition says. Nothing here guesses.
import { errorMessage } from "../base/describe-error.js";
import { andThen, ignore, isThenable, type MaybeAsync } from "../base/maybe-async.js";
import { isDefinition } from "../define/definition.js";
import type { InboundOptions, InboundRecord } from "../define/inbound.js";
import type { MessageType } from "../define/message.js";
import { headersAsText, type QueueRecord, toText } from "../records/record.js";
import {
  checkSize,
  parseBody,
  type Reading,
  readPayload,
  readPicked,
  schemaIdOf,
  TOMBSTONE,
  withExact,
} from "./body.js";
import { idOf } from "./envelopes.js";
import type { Parsed } from "./exact.js";
import { asksToWait, Refusal } from "./refusal.js";
import type { Limits } from "./settings.js";

/**
 * One record on its way through an `inbound` definition. Each method throws only a Refusal, a RetryLaterError or
 * a DeferError.
 */
export class InboundReader {
  readonly #options: InboundOptions;
  readonly #record: QueueRecord;
  readonly #limits: Limits;
  readonly #view: InboundRecord;
  #json: Parsed | undefined;
  /** What `decode` or the type's codec returned. */
  #decoded: Reading | undefined;
  /** Why there is no value. Reading `record.value` throws it. */
  #unreadable: Refusal | undefined;

  constructor(options: InboundOptions, record: QueueRecord, queue: string, limits: Limits) {
    this.#options = options;
    this.#record = record;
    this.#limits = limits;
    this.#view = new RecordView(record, queue, () => this.#value());
  }

  /** Runs `decode`, if there is one. It comes first, because the other functions may read its result. */
  decodeBody(): MaybeAsync<void> {
    const { decode } = this.#options;
    const fail = (thrown: unknown): never => {
      if (thrown instanceof Refusal) this.#unreadable = thrown;
      throw thrown;
    };
    try {
      checkSize(this.#record.body, this.#limits);
      const body = decode && this.#view.body;
      if (!decode || !body) return;
      const value = this.#call("decode", () => decode(body, this.#view));
      const keep = (result: unknown): void => void (this.#decoded = { value: result, source: this.#json });
      if (isThenable(value)) return value.then(keep, fail);
      keep(value);
    } catch (thrown) {
      return fail(thrown);
    }
  }

  /** The name of the record's type, or undefined if the definition gives none. */
  typeName(): string | undefined {
    const { type } = this.#options;
    if (typeof type !== "function") return type.name;
    const found = this.#callSync("type", () => type(this.#view));
    if (typeof found === "string") return found.trim() === "" ? undefined : found;
    return isDefinition(found) && found.kind === "message" ? (found as MessageType).name : undefined;
  }

  id(): string | undefined {
    const { id } = this.#options;
    const found = id && this.#callSync("id", () => id(this.#view));
    if (found === undefined || found === null || found === "") return undefined;
    const text = idOf(found);
    if (text !== undefined && !Number.isNaN(found)) return text;
    throw new Refusal("malformed", "The inbound id function must return text, a number or undefined.");
  }

  payload(type: MessageType): MaybeAsync<Reading> {
    if (this.#decoded !== undefined || type.options.codec === undefined) return this.#pick(type);
    return andThen(readPayload(type, this.#record.body, this.#limits), (reading) => {
      this.#decoded = reading;
      return this.#pick(type);
    });
  }

  #pick(type: MessageType): MaybeAsync<Reading> {
    const { payload } = this.#options;
    const value = this.#value();
    const source = this.#decoded ? this.#decoded.source : this.#json;
    // A tombstone has nothing to pick from.
    if (payload === undefined || this.#record.body === null) {
      return { value: source ? withExact(type, value, source) : value, source };
    }
    const picked = this.#callSync("payload", () => payload(value, this.#view));
    return andThen(readPicked(type, picked, source, this.#limits, "The inbound payload"), (reading) =>
      picked === undefined ? { ...reading, explainGuess: () => RETURNED_NOTHING } : reading,
    );
  }

  #value(): unknown {
    if (this.#unreadable) throw this.#unreadable;
    if (this.#decoded) return this.#decoded.value;
    const { body } = this.#record;
    try {
      return (this.#json ??= body === null ? TOMBSTONE : parseBody(body, this.#limits.depth)).value;
    } catch (thrown) {
      // Not remembered as unreadable: the type's codec may still read a body that is not JSON.
      if (thrown instanceof Refusal) ownRefusals.add(thrown);
      throw thrown;
    }
  }

  #call(name: string, run: () => unknown): MaybeAsync<unknown> {
    const refuse = (thrown: unknown): never => {
      if (asksToWait(thrown) || (thrown instanceof Refusal && ownRefusals.has(thrown))) throw thrown;
      throw new Refusal("malformed", `The inbound ${name} function threw: ${errorMessage(thrown)}`);
    };
    try {
      const result = run();
      return isThenable(result) ? result.then(undefined, refuse) : result;
    } catch (thrown) {
      return refuse(thrown);
    }
  }

  #callSync(name: string, run: () => unknown): unknown {
    const result = this.#call(name, run);
    if (!isThenable(result)) return result;
    result.then(undefined, ignore);
    throw new Refusal(
      "malformed",
      `The inbound ${name} function returned a promise. Only decode may be async.`,
    );
  }
}

const RETURNED_NOTHING = "The payload function of this queue's inbound() returned undefined.";

/**
 * Syntax errors that `record.value` threw through the user's function. They must not be reported as errors of
 * that function.
 */
const ownRefusals = new WeakSet<Refusal>();

/** Computes each field on first use, since most definitions read one or two. */
class RecordView implements InboundRecord {
  readonly queue: string;
  readonly jobName: string | undefined;
  readonly #record: QueueRecord;
  readonly #value: () => unknown;
  #headers: Readonly<Record<string, string>> | undefined;
  #body: Buffer | undefined;

  constructor(record: QueueRecord, queue: string, value: () => unknown) {
    this.queue = queue;
    this.jobName = record.jobName;
    this.#record = record;
    this.#value = value;
  }

  get key(): string | null {
    const { key } = this.#record;
    return key === null ? null : toText(key);
  }

  get headers(): Readonly<Record<string, string>> {
    return (this.#headers ??= headersAsText(this.#record.headers));
  }

  /** A copy, so that code which writes to it cannot change what a dead letter keeps. */
  get body(): Buffer | null {
    const { body } = this.#record;
    return body === null ? null : (this.#body ??= Buffer.from(body));
  }

  get schemaId(): number | undefined {
    const { body } = this.#record;
    return body === null ? undefined : schemaIdOf(body);
  }

  get value(): unknown {
    return this.#value();
  }
}
