import { isDeepStrictEqual } from "node:util";
import { ConfigError } from "../base/config-error.js";
import { withDeadline } from "../base/deadline.js";
import { errorMessage } from "../base/describe-error.js";
import { withExact } from "../decode/body.js";
import { accepts } from "../decode/check-payload.js";
import { checkBody, encodePayload, storeDefaults } from "../decode/encode.js";
import { mergePatch, parseSource } from "../decode/json-source.js";
import { isContainer, isObject } from "../decode/json.js";
import { readJson } from "../decode/payload-source.js";
import { listIssues, Refusal } from "../decode/refusal.js";
import { writeJson } from "../decode/write-json.js";
import type { MessageType } from "../define/message.js";
import type { Issue, Letter } from "../records/letter.js";
import { bytesToJson } from "../records/record-json.js";
import { type Bytes, type QueueRecord, toBuffer } from "../records/record.js";
import { redactionOfLetter } from "../redaction/letter.js";
import { redactionOf } from "../redaction/run.js";
import { MASK } from "../redaction/secret-index.js";
import { unmaskEdit } from "../redaction/unmask-edit.js";
import type { Registry } from "../registry/registry.js";
import { DecoderUnavailable, maskedText, PayloadReader, type StoredPayload } from "./payload-reader.js";
import { originalBodyOf } from "./record-of.js";
import { runTransform, type Transform } from "./transform.js";

/** A merge patch as JSON text, a whole new body, or a function of the payload. */
export type Edit = { readonly patch: string } | { readonly body: Bytes } | { readonly transform: Transform };

/** An edit cannot be applied to a dead letter. The error message quotes no payload value. */
export class InvalidEditError extends Error {
  readonly issues: readonly Issue[];

  constructor(message: string, issues: readonly Issue[] = []) {
    super(message);
    this.issues = issues;
  }
}

/** The dead letter that is being edited, with the definitions and the reader that decode it. */
interface Subject {
  readonly letter: Letter;
  readonly record: QueueRecord;
  readonly registry: Registry;
  readonly reader: PayloadReader;
  /** Undefined if its body cannot be read. */
  readonly stored: StoredPayload | undefined;
}

/** An edited payload. */
interface Content {
  /** Null leaves it to the worker to find the type. */
  readonly type: string | null;
  readonly body: Bytes;
  /**
   * Set if `body` is JSON that a codec must still encode. It holds the original values that JSON cannot
   * represent.
   */
  readonly basis?: StoredPayload | "none" | undefined;
}

/**
 * The edit that the options ask for, if any. Throws a ConfigError if it could not apply to any dead letter.
 */
export function editOf(options: {
  patch?: unknown;
  body?: Bytes | undefined;
  transform?: Transform | undefined;
}): Edit | undefined {
  const { patch, body, transform } = options;
  if (transform !== undefined) {
    if (patch === undefined && body === undefined) return { transform };
    throw new ConfigError(`Give a transform or a ${patch === undefined ? "body" : "patch"}, not both.`);
  }
  if (patch !== undefined && body !== undefined) throw new ConfigError("Give a patch or a body, not both.");
  if (patch === undefined) return body === undefined ? undefined : { body };
  let value: unknown;
  let text: string;
  try {
    const written = typeof patch === "string" ? { text: patch, issues: [] } : writeJson(patch, [], 256);
    if (written.issues.length > 0) throw new Error(`The patch is not JSON: ${listIssues(written.issues)}.`);
    text = written.text;
    value = parseSource(text, "The patch");
  } catch (error) {
    throw new ConfigError(errorMessage(error));
  }
  // Under RFC 7386, a patch that is not an object would replace each payload entirely.
  if (isObject(value)) return { patch: text };
  throw new ConfigError(
    'The patch must be a JSON object of the fields to change, such as {"GroupId":null} to remove one (RFC 7386).',
  );
}

/** Applies the edit to the dead letter's `record` and encodes it as `send` would. Throws an InvalidEditError. */
export async function applyEdit(
  letter: Letter,
  record: QueueRecord,
  edit: Edit,
  registry: Registry,
): Promise<QueueRecord> {
  const reader = new PayloadReader(letter.queue, registry);
  const read = reader.read(record, letter.type).catch((error: unknown) => {
    // A new body does not need the old one, which may be the very thing that cannot be decoded.
    if (!("body" in edit) || !(error instanceof DecoderUnavailable)) throw error;
    return undefined;
  });
  const subject = { letter, record, registry, reader, stored: await read };
  const content = await contentOf(subject, edit);
  const { type } = content;
  const original = bytesToJson(
    originalBodyOf(letter) === undefined ? record.body : (originalBodyOf(letter) ?? null),
  );
  return {
    ...record,
    body: await encoded(subject, { ...content, body: withoutMasks(subject, content.body) }),
    ...(type !== null && { type, jobName: undefined }),
    replay: record.replay && {
      ...record.replay,
      validated: undefined,
      ...(isContainer(original) ? { originalBodyBase64: original.base64 } : { originalBody: original }),
    },
  };
}

async function contentOf(subject: Subject, edit: Edit): Promise<Content> {
  if ("body" in edit) return replaced(subject, edit.body);
  const { type, stored } = editable(subject, "patch" in edit ? "patch" : "transform");
  if ("patch" in edit) return { type, body: mergePatch(stored.text, edit.patch), basis: stored };

  const { letter, record, registry } = subject;
  const masked = (text: string): string => {
    // Parsed again, because the transform may have changed `stored.value`.
    const read = {
      wireRoute: stored.type && registry.route(stored.type),
      wireValue: parseSource(stored.text),
    };
    const redaction = redactionOf({ registry, queue: letter.queue, record, ...read }, letter.type);
    return maskMoved(letter, redaction.text(text));
  };
  const result = await runTransform(edit.transform, letter, stored, {
    timeout: registry.settings.timeout,
    masked,
  });
  if ("skipped" in result) throw new InvalidEditError(result.skipped);
  return { type, body: result.text, basis: { ...stored, ...result } };
}

/** An edit sees the payload before its `repair` or conversion, where a secret may be at a place that no path names. */
function maskMoved(letter: Letter, text: string): string {
  return letter.redactWhole ? redactionOfLetter(letter).text(text) : text;
}

/** The payload that a patch or a transform starts from, and the type of the result. */
function editable(
  { letter, record, registry: { decoder }, stored }: Subject,
  edit: string,
): { type: string | null; stored: StoredPayload } {
  const hasCodec = letter.type !== null && decoder.find(letter.type)?.options.codec !== undefined;
  // Where user code failed to read the body, JSON in it is not the payload.
  if (stored === undefined || (!stored.type && (hasCodec || decoder.reshapes(record, letter.queue)))) {
    throw new InvalidEditError(
      stored?.redact === undefined
        ? `The payload is not JSON, so a ${edit} cannot apply. Give the dead letter a new body instead.`
        : `The dead letter's type is not registered, so a ${edit} cannot apply. Define the type first.`,
    );
  }
  // If `inbound` found no registered type, it is asked again, because the edit may fix the field that it reads.
  return {
    type: stored.type?.name ?? (decoder.inboundFor(record, letter.queue) ? null : letter.type),
    stored,
  };
}

/** A new body may be the bare payload or a whole record, since users start from a copy of either. */
async function replaced(subject: Subject, body: Bytes): Promise<Content> {
  const { letter, record, registry, reader, stored } = subject;
  const { decoder } = registry;
  const json = readJson(body);
  const ownType = stored?.type?.name ?? letter.type;
  const bare: Content = { type: ownType, body, basis: json && (stored ?? "none") };
  const isInbound = decoder.inboundFor(record, letter.queue) !== undefined;
  if (isInbound && json && stored?.type && resemblesPayload(json.value, stored, record)) return bare;

  const opened = await reader.read({ ...record, body }, letter.type);
  if (!opened?.type) {
    const hasType = ownType !== null && decoder.find(ownType) !== undefined;
    return isInbound && !(hasType && json) ? { type: null, body } : bare;
  }
  const type = opened.type.name;
  if (opened.origin === "decoded") {
    // A codec may decode any bytes without an error, including JSON text.
    if (json && !(await accepts(opened.type, opened.value))) return bare;
    // Bytes that the codec read directly are stored as given.
    if (record.type !== undefined || (!json && !decoder.reshapes(record, letter.queue)))
      return { type, body };
  }
  // The bare payload out of an envelope may have a field named "type" of its own.
  if (!isInbound && opened.origin === "body" && stored?.origin === "part" && letter.type !== null)
    return bare;
  return { type, body: opened.origin === "body" ? body : opened.text, basis: opened };
}

/** Whether a new value has more fields in common with the stored payload than with the body around that. */
function resemblesPayload(value: unknown, stored: StoredPayload, record: QueueRecord): boolean {
  const whole = readJson(record.body);
  if (whole === undefined) return true;
  const shared = (other: unknown): number =>
    isObject(value) && isObject(other)
      ? Object.keys(value).filter((name) => Object.hasOwn(other, name)).length
      : 0;
  return shared(stored.value) > shared(whole.value);
}

function withoutMasks({ letter, stored }: Subject, body: Bytes): Bytes {
  if (!(letter.redact?.length || stored?.redact?.length) || !toBuffer(body).includes(MASK)) return body;
  const edited = readJson(body)?.text;
  const restored = edited && stored && unmaskEdit(edited, maskedText(letter, stored), stored.text);
  if (restored) return restored;
  throw new InvalidEditError(
    `The edit has "${MASK}" where it is unclear which hidden value is meant. Leave masks where they were, ` +
      "or reveal the dead letter and write the value out.",
  );
}

/** The body as its type is stored: JSON as it is, or what the type's codec makes of it. */
async function encoded({ letter, registry }: Subject, { type: name, body, basis }: Content): Promise<Bytes> {
  const type = name === null ? undefined : registry.decoder.find(name);
  if (type && !type.options.codec) return withDefaults(type, body, registry);
  const edited = basis && readJson(body);
  if (!type || !edited) return body;
  const value = withExact(type, edited.value, edited);
  const input = basis === "none" ? value : withOriginals(value, shownValue(type, basis), basis.value);
  try {
    return (await encodePayload(type, input, registry.settings.limits)).body;
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    // A codec's error may quote the payload.
    const redact = [...(letter.redact ?? []), ...registry.route(type).redact];
    const { text } = redactionOfLetter({
      ...letter,
      redact,
      redactWhole: undefined,
      body: edited.text,
      bodyBase64: undefined,
    });
    throw new InvalidEditError(
      maskMoved(letter, text(error.message)),
      error.issues.map(({ path, message }) => ({ path, message: maskMoved(letter, text(message)) })),
    );
  }
}

/** JSON with the defaults that `send` would store. The dry run that follows reports a body that does not pass. */
async function withDefaults(type: MessageType, body: Bytes, { settings }: Registry): Promise<Bytes> {
  const json = readJson(body);
  if (json === undefined) return body;
  const store = async (): Promise<Bytes> => {
    const first = await checkBody(type, json.text, settings.limits);
    const stored = await storeDefaults(type, json.value, first, settings.limits);
    return stored === first ? body : stored.body;
  };
  return withDeadline(store(), settings.timeout, "The schema timed out.").catch(() => body);
}

function shownValue(type: MessageType, { text }: StoredPayload): unknown {
  const shown = { text, value: parseSource(text) };
  return withExact(type, shown.value, shown);
}

/**
 * Restores the original of each value that the edit left unchanged and JSON cannot represent, such as bytes
 * or a Date.
 */
function withOriginals(edited: unknown, shown: unknown, original: unknown): unknown {
  if (isDeepStrictEqual(edited, shown)) return original;
  if (typeof edited === "string" && original instanceof Date) return new Date(edited);
  if (typeof edited === "string" && original instanceof Uint8Array) return Buffer.from(edited, "base64");
  if (typeof edited === "number" && typeof original === "bigint" && Number.isInteger(edited))
    return BigInt(edited);
  if (!isContainer(edited) || !isContainer(shown) || !isContainer(original)) return edited;
  const restore = (value: unknown, key: string | number): unknown =>
    Object.hasOwn(shown, key) && Object.hasOwn(original, key)
      ? withOriginals(value, shown[key], original[key])
      : value;
  if (Array.isArray(edited)) return edited.map(restore);
  return Object.fromEntries(Object.entries(edited).map(([key, value]) => [key, restore(value, key)]));
}
