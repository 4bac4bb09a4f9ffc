import { type Container, isObject } from "./json.js";
import { foldName } from "./paths.js";
import { Refusal } from "./refusal.js";

/** What a body says of itself. */
export interface Envelope {
  /** The names that it gives its type, best first. Never empty. */
  readonly names: readonly string[];
  /**
   * Where the payload is: the value of `field` (or JSON in that string), the bytes that `field` spells in
   * base64, the whole body, or nowhere.
   */
  readonly payload: "field" | "base64" | "flat" | "absent";
  /** Empty if the payload is flat or absent. */
  readonly field: string;
  readonly id: string | undefined;
}

const URN = "urn:message:";

/** The built-in envelope that a parsed body has, if any. */
export function findEnvelope(body: unknown): Envelope | undefined {
  if (!isObject(body)) return undefined;
  const fields = knownFields(body);
  return cloudEvent(body) ?? massTransit(body, fields) ?? typeAndPayload(body, fields);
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
  return { names, payload: field === undefined ? "flat" : "field", field: field ?? "", id: undefined };
}

const ROLES = ["messagetype", "type", "eventtype", "payload", "data", "message", "messageid"] as const;
type Role = (typeof ROLES)[number];

/** Folded names, each with the first field that is spelt so. */
type Fields = Partial<Record<Role, string>>;

function knownFields(body: Container): Fields {
  const fields: Fields = {};
  for (const key of Object.keys(body)) {
    const role = roleOf(key);
    if (role !== null) fields[role] ??= key;
  }
  return fields;
}

/** Folding every name of every message would cost more than parsing it. Bounded, since names are input. */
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

function idOf(value: unknown): string | undefined {
  if (typeof value === "number" || typeof value === "bigint") return String(value);
  return isName(value) ? value : undefined;
}

/** Whether a string in a payload field is surely meant as JSON: it opens an object or an array. */
export function opensJson(text: string): boolean {
  return /^\ufeff?\s*[{[]/.test(text);
}

/** Refuses what is not base64, which `Buffer.from` would skip in silence. */
export function fromBase64(text: string, subject: string): Buffer {
  const digits = text.replace(/\s/g, "").replace(/={1,2}$/, "");
  if (/[^\w+/-]/.test(digits) || digits.length % 4 === 1) {
    throw new Refusal("malformed", `${subject} is not base64.`);
  }
  return Buffer.from(digits, "base64");
}
