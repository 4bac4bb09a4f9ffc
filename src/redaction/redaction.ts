// The one place that decides what may be shown of a message. Every output goes through a `Redaction`: logs,
// spans, `onDead`, the command line and the console. docs/redaction.md says what it promises.
import { isDate } from "node:util/types";
import { isContainer } from "../decode/json.js";
import type { SourceRecord } from "../decode/payload-source.js";
import { bytesFromJson, type JsonBytes, type RecordJson } from "../records/record-json.js";
import { toText } from "../records/record.js";
import { envelopeIn, jsonText } from "./json-text.js";
import { collectPaths, type JsonBody, maskCopies, maskPaths } from "./mask-json.js";
import { type Place, rootOf } from "./places.js";
import { KEY, MASK, type Range, type Search, SecretFilter, VALUE } from "./secret-index.js";
import { EVERYTHING, maskRanges, Secrets, MIN_COPY_LENGTH } from "./secrets.js";

/** The placeholder for something that is hidden entirely, although only a part of it may be secret. */
export const HIDDEN = `${MASK} (hidden whole, since it could not be masked precisely)`;

/** Masking holds up to three more copies of a body, which must fit a heap of 256 MB. */
const LARGEST_BODY = 16 * 2 ** 20;

/** A filter costs about as much for each character of text as indexing costs for so many bytes of a body. */
const FILTER_COST = 200;

const TELLING_VALUES: Search = { shortest: MIN_COPY_LENGTH, kinds: VALUE };

const UUID = /^[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}$/i;
const UUID_PARTS: Search = { shortest: 8, kinds: VALUE | KEY };

export interface Subject {
  readonly record: SourceRecord;
  readonly paths: readonly string[];
  /** The type that the record names. */
  readonly type: string | null;
  /**
   * "decoded": a worker has just parsed the body. "unread": no payload was found in it. "closed": it must not
   * be opened, as when it is past `limits`. Default: nothing is known.
   */
  readonly state?: "decoded" | "unread" | "closed" | undefined;
  /** The body before an edit, whose secrets count too. */
  readonly original?: SourceRecord | undefined;
  /** The payload as user code has it. A codec, a `repair` or the schema may have changed its values. */
  readonly payloads?: readonly unknown[] | undefined;
  /** The secrets cannot be found from the body, so any text may hold one. */
  readonly hidesText?: boolean | undefined;
}

export type TextRedaction = Pick<Redaction, "id" | "ownText" | "withoutPayload">;

/** JSON; bytes in which the secrets cannot be told from the rest; or nothing at all. */
type Reading = JsonBody | "opaque" | "empty";

/** Masks one message. It reads the body on first use, once. No method throws: it hides more instead. */
export class Redaction {
  readonly #subject: Subject;
  /** The redactions whose secrets this one masks. */
  #members: readonly Redaction[];
  #readings = new Map<SourceRecord, Reading>();
  /** Null if collecting them failed. */
  #secrets: Secrets | null | undefined;
  #values: Secrets | undefined;
  readonly #objects = new Set<unknown>();
  #filter: SecretFilter | undefined;

  constructor(subject: Subject) {
    this.#subject = subject;
    this.#members = [this];
  }

  /** Masks the secrets of several messages in any text. Undefined if none of them has paths. */
  static across(redactions: readonly Redaction[]): Redaction | undefined {
    const members = redactions.filter(({ isActive }) => isActive);
    if (members[0] === undefined) return undefined;
    const joint = new Redaction(members[0].#subject);
    joint.#members = members;
    return joint;
  }

  /**
   * A redaction that masks `texts` as this one does, and hides any other text entirely. For a large body it is
   * faster, because it indexes only the values that could be in them.
   */
  limitedTo(texts: readonly string[]): TextRedaction {
    const length = texts.reduce((sum, text) => sum + text.length, 0);
    if ((this.#subject.record.body?.length ?? 0) < FILTER_COST * length) return this;
    const limited = new Redaction(this.#subject);
    limited.#members = this.#members;
    limited.#readings = this.#readings;
    limited.#filter = new SecretFilter(texts);
    return limited;
  }

  /** There are paths to mask. */
  get isActive(): boolean {
    return this.#subject.paths.length > 0;
  }

  /** Any text, such as an error, an id or a header, with the secrets in it masked. */
  readonly text = (text: string): string => {
    if (!this.isActive || text === "") return text;
    if (this.#subject.hidesText) return HIDDEN;
    return this.#mask(text, (secrets) => secrets.guess(text, secrets.find(text, EVERYTHING, [])));
  };

  /**
   * Like `text`, for a message id. A short secret among the digits of a UUID is a coincidence, and is not
   * masked.
   */
  id(id: string): string {
    if (!this.isActive || this.#subject.hidesText || !UUID.test(id)) return this.text(id);
    return this.#mask(id, (secrets) => secrets.guess(id, secrets.find(id, UUID_PARTS, [])));
  }

  /**
   * Like `text`, for postroom's own wording. A word that also occurs in an opaque body is a coincidence
   * there.
   */
  readonly ownText = (text: string): string => {
    return this.isActive ? this.#mask(text, (secrets) => secrets.find(text, EVERYTHING, [])) : text;
  };

  /** Like `text`, but also masks every distinctive value of the payload, whatever the paths. */
  readonly withoutPayload = (text: string): string => {
    return this.#mask(text, (secrets) => {
      const values = (this.#values ??= this.#collectValues());
      const found = secrets.guess(text, secrets.find(text, EVERYTHING, []));
      return values.guess(text, values.find(text, TELLING_VALUES, found));
    });
  };

  /** The body as it may be shown. Undefined if it has nothing to hide. */
  body(): string | undefined {
    return this.#maskBody(this.#subject.record);
  }

  /** Like `body`, for the body before an edit. */
  original(): string | undefined {
    return this.#maskBody(this.#subject.original);
  }

  #maskBody(record: SourceRecord | undefined): string | undefined {
    if (!this.isActive || record === undefined) return undefined;
    try {
      const reading = this.#read(record);
      if (reading === "empty") return undefined;
      if (reading === "opaque") return this.#isClosed(record) ? HIDDEN : MASK;
      const masked = this.#maskJson(reading);
      return masked === reading.text ? undefined : masked;
    } catch {
      return HIDDEN;
    }
  }

  /** The JSON text of this message's bare payload, as it may be shown. The result is JSON too. */
  payload(text: string): string {
    if (!this.isActive) return text;
    try {
      if (text.length > LARGEST_BODY) return JSON.stringify(HIDDEN);
      const body = { text, isWrapped: false, isUnread: false };
      // A codec's payload has secrets that the body did not give.
      const own = new Secrets();
      collectPaths(body, this.#subject.paths, own);
      return maskCopies(this.#maskJson(body), false, own, this.#subject.type);
    } catch {
      return JSON.stringify(HIDDEN);
    }
  }

  /** A record's key, headers and body as they may be shown. Other fields of `json` are passed on. */
  record<Json extends RecordJson>(json: Json): Json {
    if (!this.isActive) return json;
    const body = this.body();
    const bytes = (value: JsonBytes): JsonBytes => {
      const text = toText(bytesFromJson(value) ?? "");
      const masked = this.text(text);
      return masked === text ? value : masked;
    };
    const name = this.#subject.hidesText ? String : this.ownText;
    // A key is often made from the payload, and there is no telling from which field of an opaque one.
    const isOpaque = body === MASK || body === HIDDEN;
    const shown: { -readonly [Field in keyof RecordJson]: RecordJson[Field] } = {
      ...json,
      key: json.key === null ? null : isOpaque ? MASK : this.text(json.key),
      headers: Object.fromEntries(
        Object.entries(json.headers).map(([key, text]) => [name(key), this.text(text)]),
      ),
      ...(json.rawHeaders && {
        rawHeaders: json.rawHeaders.map(([key, value]) => [name(key), bytes(value)]),
      }),
    };
    if (shown.key !== json.key) delete shown.keyBase64;
    if (body !== undefined) {
      shown.body = body;
      delete shown.bodyBase64;
    }
    return shown as Json;
  }

  /** Whether a value that is not text is secret: an object at a path, a date, or any boolean if one is. */
  hides(value: unknown): boolean {
    const secrets = this.#known();
    if (secrets === null || this.#objects.has(value)) return true;
    if (typeof value === "boolean") return secrets.hasBoolean;
    if (!isDate(value) || Number.isNaN(value.getTime())) return false;
    // A schema may have made the date from a number, of milliseconds or of seconds.
    const forms = [value.toISOString(), String(value.getTime()), String(value.getTime() / 1000)];
    return secrets.hasTime(value.getTime()) || forms.some((form) => this.text(form) === MASK);
  }

  /** Whether `text` holds a secret other than a key that reads like the name of a field. */
  isValue(text: string, shortest = 1): boolean {
    return this.#mask(text, (secrets) => secrets.find(text, { shortest, kinds: VALUE | KEY }, [])) !== text;
  }

  /** Calls `visit` with each key and each scalar at the paths of `payload`. */
  eachSecret(
    payload: unknown,
    visit: (value: unknown, isKey: boolean) => void,
    paths = this.#subject.paths,
  ): void {
    const seen = new Set<unknown>();
    const all = (value: unknown): void => {
      if (!isContainer(value) || isDate(value) || ArrayBuffer.isView(value)) {
        visit(value, false);
        return;
      }
      if (seen.has(value)) return;
      seen.add(value);
      if (Array.isArray(value) || value instanceof Set) {
        value.forEach(all);
        return;
      }
      if (typeof value.toJSON === "function") all(Reflect.apply(value.toJSON, value, []));
      for (const [key, child] of value instanceof Map ? value : Object.entries(value)) {
        visit(key, true);
        all(child);
      }
    };
    const follow = (value: unknown, place: Place): void => {
      if (place.ends.length > 0) {
        if (isContainer(value)) this.#objects.add(value);
        all(value);
      } else if (!place.isOnTheWay || !isContainer(value) || ArrayBuffer.isView(value)) return;
      else if (Array.isArray(value))
        for (let at = 0; at < value.length; at++) follow(value[at], place.under(at));
      else if (value instanceof Map)
        for (const [key, child] of value) follow(child, place.under(String(key)));
      else {
        for (const key of Object.keys(value)) {
          const next = place.under(key);
          if (next.leadsOn) follow(value[key], next);
        }
      }
    };
    follow(payload, rootOf(paths, false, false));
  }

  #mask(text: string, find: (secrets: Secrets) => Range[]): string {
    try {
      const secrets = this.#known();
      return secrets && this.#filter?.covers(text) !== false ? maskRanges(text, find(secrets)) : HIDDEN;
    } catch {
      // An interrupted search may have left the index half sorted.
      this.#secrets = null;
      return HIDDEN;
    }
  }

  #maskJson(body: JsonBody): string {
    const secrets = this.#known();
    if (secrets === null) throw new Error("The secrets are not known.");
    const masked = maskPaths(body, this.#subject.paths);
    return secrets.isEmpty ? masked : maskCopies(masked, body.isWrapped, secrets, this.#subject.type);
  }

  #known(): Secrets | null {
    if (this.#secrets !== undefined) return this.#secrets;
    const secrets = new Secrets(this.#filter);
    try {
      for (const member of this.#members) if (member.isActive) this.#collect(member, secrets);
      return (this.#secrets = secrets);
    } catch {
      return (this.#secrets = null);
    }
  }

  #collect(member: Redaction, secrets: Secrets): void {
    const { record, original, paths, payloads = [] } = member.#subject;
    for (const each of original ? [record, original] : [record]) {
      const reading = member.#read(each);
      if (reading === "opaque") secrets.addOpaque(each.body ?? "");
      else if (reading !== "empty") collectPaths(reading, paths, secrets);
    }
    const add = (value: unknown, isKey: boolean): void =>
      isKey && typeof value === "string" ? secrets.addKey(value) : secrets.addScalar(value);
    for (const payload of payloads) this.eachSecret(payload, add, paths);
  }

  #collectValues(): Secrets {
    const { record, type } = this.#subject;
    const values = new Secrets(this.#filter);
    const text = this.#jsonOf(record);
    if (text === undefined) values.addOpaque(record.body ?? "");
    else values.addValues(text, type ?? undefined);
    return values;
  }

  #read(record: SourceRecord): Reading {
    let reading = this.#readings.get(record);
    if (reading) return reading;
    const { type, state } = this.#subject;
    const text = this.#jsonOf(record);
    if (text === undefined) reading = record.body?.length ? "opaque" : "empty";
    else {
      const envelope = envelopeIn(text, record, type);
      const isWrapped = Boolean(envelope?.field);
      const isBare = record.type !== undefined;
      reading = { text, isWrapped, isUnread: state === "unread" && !isWrapped && !isBare };
    }
    this.#readings.set(record, reading);
    return reading;
  }

  #jsonOf(record: SourceRecord): string | undefined {
    const known = this.#readings.get(record);
    if (known) return typeof known === "string" ? undefined : known.text;
    if (record.body === null || this.#isClosed(record)) return undefined;
    return jsonText(record.body, this.#subject.state === "decoded" && record === this.#subject.record);
  }

  #isClosed(record: SourceRecord): boolean {
    const { state, record: own } = this.#subject;
    return (record.body?.length ?? 0) > LARGEST_BODY || (state === "closed" && record === own);
  }
}
