// The places where other systems write a message's type and id: headers, and envelopes around the payload.
import { clip } from "../base/describe-error.js";
import type { Issue } from "../records/letter.js";
import { type HeaderList, headerValue } from "../records/record.js";
import { type Container, isObject } from "./json.js";
import { foldName } from "./paths.js";
import { Refusal } from "./refusal.js";

/** What a record's headers say about its type. */
export interface TypeHeaders {
  /** In order of preference. Never empty. */
  readonly names: readonly string[];
  /**
   * What may still decide the type if no name is registered. Spring and NServiceBus write their header on every
   * record, often with the class of an envelope, so the body may name the real type.
   */
  readonly yieldsTo: "nothing" | "envelope-option" | "body";
}

/** Undefined if no header names a type. */
export function findTypeHeaders(headers: HeaderList): TypeHeaders | undefined {
  if (headers.length === 0) return undefined;
  const own = headerValue(headers, "postroom-type");
  if (isName(own)) return { names: [own], yieldsTo: "nothing" };
  const standard = headerValue(headers, "ce_type");
  const event = isName(standard) ? standard : otherSpelling(headers, CE_TYPE);
  const spring = headerValue(headers, "__TypeId__");
  const enclosed = headerValue(headers, "NServiceBus.EnclosedMessageTypes");
  if (event === undefined && spring === undefined && enclosed === undefined) return undefined;
  const names = [
    event,
    // Spring's header mapper writes a header that it passes on as a JSON string.
    spring?.startsWith('"') && spring.endsWith('"') ? spring.slice(1, -1) : spring,
    ...(enclosed?.split(";").map(withoutAssembly) ?? []),
  ].filter(isName);
  if (names.length === 0) return undefined;
  // Programs written for 1.0.0 translate `ce-type` in their `envelope` option, and must keep working.
  return { names, yieldsTo: isName(standard) ? "nothing" : isName(event) ? "envelope-option" : "body" };
}

export function idInHeaders(headers: HeaderList): string | undefined {
  return headers.length === 0 ? undefined : headerValue(headers, "ce_id") || otherSpelling(headers, CE_ID);
}

const CE_TYPE = /^ce[-_]type$/i;
const CE_ID = /^ce[-_]id$/i;

/** A CloudEvents header as HTTP spells it, unless the event is in structured mode and so is in the body. */
function otherSpelling(headers: HeaderList, pattern: RegExp): string | undefined {
  const find = (wanted: RegExp): string | undefined => {
    const header = headers.findLast(([name]) => wanted.test(name));
    return header && headerValue(headers, header[0]);
  };
  const value = find(pattern);
  return isName(value) && !find(/^content-type$/i)?.startsWith("application/cloudevents") ? value : undefined;
}

/** `Namespace.Class, Assembly, Version=…`. The arguments of a generic class have commas of their own. */
function withoutAssembly(name: string): string {
  const comma = name.indexOf(",", name.lastIndexOf("]") + 1);
  return comma < 0 ? name : name.slice(0, comma);
}

/** What a body says about its own type and payload. */
export interface Envelope {
  /** The names that it gives its type, best first. Never empty. */
  readonly names: readonly string[];
  /**
   * Where the payload is: the value of `field` (or JSON in that string), the base64-encoded bytes in `field`, the
   * whole body, or nowhere.
   */
  readonly payload: "field" | "base64" | "flat" | "absent";
  /** Empty if the payload is flat or absent. */
  readonly field: string;
  readonly id: string | undefined;
  /** Its only name is from a field named `type`, which many payloads have for their own purposes. */
  readonly hasOnlyType?: boolean;
}

/** Whether the only evidence of an envelope is a flat field named `type`. */
export function isWeak({ hasOnlyType, payload }: Envelope): boolean {
  return hasOnlyType === true && payload === "flat";
}

const URN = "urn:message:";

/** The built-in envelope that a parsed body has, if any. */
export function findEnvelope(body: unknown): Envelope | undefined {
  if (!isObject(body)) return undefined;
  const fields = knownFields(body);
  return cloudEvent(body) ?? massTransit(body, fields) ?? typeAndPayload(body, fields);
}

const REMEDY = "To say what the queue holds, define it with inbound().";
const TYPE_WAS_GUESSED = `The message type was taken from the body's field "type". ${REMEDY}`;

/** What a dead letter should say about an envelope that names no registered type. */
export function explainUnknownType(envelope: Envelope): string | undefined {
  return envelope.hasOnlyType ? TYPE_WAS_GUESSED : undefined;
}

/** What a dead letter should say about an envelope, if opening it may be why the schema refused the payload. */
export function explainEnvelope(
  envelope: Envelope,
  body: Container,
  issues: readonly Issue[],
): string | undefined {
  if (isWeak(envelope)) return TYPE_WAS_GUESSED;
  const { field } = envelope;
  if (field === "") return undefined;
  const isWanted = issues.some(({ path }) => Object.hasOwn(body, path.split(".", 1).join("")));
  // Webhooks keep part of the event under "data", and more of it beside that.
  const mayBeWebhook =
    roleOf(field) === "data" || (roleOf(field) === "payload" && Object.keys(body).length > 2);
  if (!isWanted && !mayBeWebhook) return undefined;
  return `Only the field "${clip(field, 64)}" was read, because the body looks like an envelope. ${REMEDY}`;
}

function cloudEvent(body: Container): Envelope | undefined {
  if (body.specversion === undefined || !isName(body.type)) return undefined;
  const event = { names: [body.type], id: idOf(body.id) };
  // The JavaScript SDK writes binary data under both names.
  if (typeof body.data_base64 === "string") return { ...event, payload: "base64", field: "data_base64" };
  if (body.data !== undefined) return { ...event, payload: "field", field: "data" };
  return { ...event, payload: "absent", field: "" };
}

function massTransit(body: Container, fields: Fields): Envelope | undefined {
  const urns = valueOf(body, fields.messagetype);
  const field = fields.message;
  if (!Array.isArray(urns) || field === undefined) return undefined;
  const names = urns
    .filter(isName)
    .flatMap((urn) => (urn.startsWith(URN) ? [urn.slice(URN.length).replace(":", "."), urn] : [urn]));
  if (names.length === 0) return undefined;
  return { names, payload: "field", field, id: idOf(valueOf(body, fields.messageid)) };
}

function typeAndPayload(body: Container, fields: Fields): Envelope | undefined {
  const names: string[] = [];
  for (const key of [fields.messagetype, fields.type, fields.eventtype]) {
    const name = valueOf(body, key);
    if (isName(name)) names.push(name);
  }
  if (names.length === 0) return undefined;
  const field = fields.payload ?? fields.data;
  const hasOnlyType = names.length === 1 && isName(valueOf(body, fields.type));
  return {
    names,
    payload: field === undefined ? "flat" : "field",
    field: field ?? "",
    id: undefined,
    hasOnlyType,
  };
}

const ROLES = ["messagetype", "type", "eventtype", "payload", "data", "message", "messageid"] as const;
type Role = (typeof ROLES)[number];

/** For each envelope role, the first field of the body whose normalised name matches it. */
type Fields = Partial<Record<Role, string>>;

function knownFields(body: Container): Fields {
  const fields: Fields = {};
  for (const key of Object.keys(body)) {
    const role = roleOf(key);
    if (role !== null) fields[role] ??= key;
  }
  return fields;
}

/**
 * A cache, because normalising every field name of every message would cost more than parsing the message. Its
 * size is bounded, because the names come from untrusted input.
 */
const roles = new Map<string, Role | null>();
const MAX_REMEMBERED = 1000;
const MAX_FIELD_LENGTH = 32;

function roleOf(key: string): Role | null {
  if (key.length > MAX_FIELD_LENGTH) return null;
  let role = roles.get(key);
  if (role !== undefined) return role;
  // `_type` and `__type` are other systems' markers, not snake case.
  const name = /^[a-z]/i.test(key) ? foldName(key) : "";
  role = ROLES.find((each) => each === name) ?? null;
  if (roles.size === MAX_REMEMBERED) roles.clear();
  roles.set(key, role);
  return role;
}

function valueOf(body: Container, key: string | undefined): unknown {
  return key === undefined ? undefined : body[key];
}

function isName(value: unknown): value is string {
  return typeof value === "string" && value.trim() !== "";
}

/** A message id as text, if the value can be one. */
export function idOf(value: unknown): string | undefined {
  if (typeof value === "number" || typeof value === "bigint") return String(value);
  return isName(value) ? value : undefined;
}

/** Type names match whatever their letter case and the spaces around them. */
export function foldTypeName(name: string): string {
  return name.trim().toLowerCase();
}

/** Whether a string in a payload field is surely meant as JSON: it opens an object or an array. */
export function opensJson(text: string): boolean {
  return /^\ufeff?\s*[{[]/.test(text);
}

/** Throws a Refusal for invalid base64. `Buffer.from` would silently skip the invalid characters. */
export function fromBase64(text: string, subject: string): Buffer {
  const digits = text.replace(/\s/g, "").replace(/={1,2}$/, "");
  if (/[^\w+/-]/.test(digits) || digits.length % 4 === 1) {
    throw new Refusal("malformed", `${subject} is not base64.`);
  }
  return Buffer.from(digits, "base64");
}
