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

const TYPE_FIELDS = ["messagetype", "type", "eventtype"];
const PAYLOAD_FIELDS = ["payload", "data"];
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
  const urns = valueOf(body, fields, "messagetype");
  const field = fields.get("message");
  if (!Array.isArray(urns) || field === undefined) return undefined;
  const names = urns
    .filter(isName)
    .flatMap((urn) => (urn.startsWith(URN) ? [urn.slice(URN.length).replace(":", "."), urn] : [urn]));
  if (names.length === 0) return undefined;
  return { names, payload: "field", field, id: idOf(valueOf(body, fields, "messageid")) };
}

function typeAndPayload(body: Container, fields: Fields): Envelope | undefined {
  const names = TYPE_FIELDS.map((name) => valueOf(body, fields, name)).filter(isName);
  if (names.length === 0) return undefined;
  const field = fields.get("payload") ?? fields.get("data");
  return { names, payload: field === undefined ? "flat" : "field", field: field ?? "", id: undefined };
}

/** Folded names, each with the first field that is spelt so. */
type Fields = ReadonlyMap<string, string>;

const KNOWN_FIELDS = new Set([...TYPE_FIELDS, ...PAYLOAD_FIELDS, "message", "messageid"]);

function knownFields(body: Container): Fields {
  const fields = new Map<string, string>();
  for (const key of Object.keys(body)) {
    // `_type` and `__type` are other systems' markers, not snake case.
    if (!/^[mtepd]/i.test(key)) continue;
    const name = foldName(key);
    if (KNOWN_FIELDS.has(name) && !fields.has(name)) fields.set(name, key);
  }
  return fields;
}

function valueOf(body: Container, fields: Fields, name: string): unknown {
  const key = fields.get(name);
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
