import { ConfigError } from "../base/config-error.js";
import { errorMessage } from "../base/describe-error.js";
import { findTypeHeaders, opensJson } from "../decode/envelopes.js";
import { findSpans, mergePatch, parseSource } from "../decode/json-source.js";
import { isContainer, isObject } from "../decode/json.js";
import { findPayloadSource, readJson } from "../decode/payload-source.js";
import { listIssues } from "../decode/refusal.js";
import { writeJson } from "../decode/write-json.js";
import type { Registry } from "../registry/registry.js";
import type { Letter } from "../records/letter.js";
import { bytesToJson } from "../records/record-json.js";
import { type Bytes, headersAsText, type QueueRecord, toBuffer } from "../records/record.js";
import { redactionOfLetter } from "../redaction/letter.js";
import { MASK } from "../redaction/secret-index.js";
import { unmaskEdit } from "../redaction/unmask-edit.js";
import { originalBodyOf } from "./record-of.js";

/** A merge patch as JSON text, or a whole new body. */
export type Edit = { readonly patch: string } | { readonly body: Bytes };

/** Why an edit cannot be made to some letter. It quotes no value. */
export class UnfitEdit extends Error {}

interface Content {
  readonly type: string | null;
  readonly body: Bytes;
}

/** The edit that the options ask for, if any. Throws a ConfigError for one that fits no letter. */
export function editOf({ patch, body }: { patch?: unknown; body?: Bytes | undefined }): Edit | undefined {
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
  // RFC 7386 would have anything else replace every payload whole.
  if (isObject(value)) return { patch: text };
  throw new ConfigError(
    'The patch must be a JSON object of the fields to change, such as {"GroupId":null} to remove one (RFC 7386).',
  );
}

/** `record`, which is the letter's, as the edited bare payload under its type. Throws an UnfitEdit. */
export function applyEdit(letter: Letter, record: QueueRecord, edit: Edit, registry: Registry): QueueRecord {
  const stored = payloadOf(record, letter.type, registry)?.text;
  const { type, body } =
    "patch" in edit
      ? patched(letter, stored, edit.patch, registry)
      : given(letter, record, edit.body, registry);
  const original = bytesToJson(
    originalBodyOf(letter) === undefined ? record.body : (originalBodyOf(letter) ?? null),
  );
  return {
    ...record,
    body: withoutMasks(body, stored, letter),
    ...(type !== null && { type, jobName: undefined }),
    replay: record.replay && {
      ...record.replay,
      ...(isContainer(original) ? { originalBodyBase64: original.base64 } : { originalBody: original }),
    },
  };
}

function patched({ type }: Letter, stored: string | undefined, patch: string, registry: Registry): Content {
  if (stored === undefined || (type !== null && registry.decoder.find(type)?.options.codec)) {
    throw new UnfitEdit(
      "The payload is not JSON, so a patch cannot apply. Give the letter a new body instead.",
    );
  }
  return { type, body: mergePatch(stored, patch) };
}

/** A new body is the bare payload, or an envelope if the letter's was one: people mend a copy of that. */
function given(letter: Letter, record: QueueRecord, body: Bytes, registry: Registry): Content {
  const opened = payloadOf({ ...record, body }, letter.type, registry);
  const type = opened?.names.map((name) => registry.decoder.find(name)).find(Boolean);
  // The bare payload out of an envelope may have a field named "type" of its own.
  const isLookalike = opened?.isFlat === true && payloadOf(record, letter.type, registry)?.isFlat === false;
  if (!opened || !type || type.options.codec || (isLookalike && letter.type !== null))
    return { type: letter.type, body };
  return { type: type.name, body: opened.text };
}

function withoutMasks(body: Bytes, stored: string | undefined, letter: Letter): Bytes {
  if (!letter.redact?.length || !toBuffer(body).includes(MASK)) return body;
  const edited = readJson(body)?.text;
  const restored = edited && stored && unmaskEdit(edited, redactionOfLetter(letter).payload(stored), stored);
  if (restored) return restored;
  throw new UnfitEdit(
    `The edit has "${MASK}" where it is unclear which hidden value is meant. Leave masks where they stood, ` +
      "or reveal the letter and write the value out.",
  );
}

interface Opened {
  readonly text: string;
  /** The type names that the body gives. */
  readonly names: readonly string[];
  /** The payload is the whole body. */
  readonly isFlat: boolean;
}

function payloadOf(record: QueueRecord, type: string | null, registry: Registry): Opened | undefined {
  const custom = customPayload(record, registry);
  if (custom) return custom;
  const source = findPayloadSource(record, type);
  return (
    source && { text: source.text, names: source.envelope?.names ?? [], isFlat: !source.envelope?.field }
  );
}

/** What the `envelope` option finds, as source text wherever it is a part of the body. */
function customPayload(record: QueueRecord, { settings, decoder }: Registry): Opened | undefined {
  const isBare = record.type !== undefined || findTypeHeaders(record.headers) !== undefined;
  if (!settings.envelope || isBare || (record.jobName !== undefined && decoder.find(record.jobName)))
    return undefined;
  const body = readJson(record.body);
  try {
    const found = body && settings.envelope(body.value, headersAsText(record.headers));
    if (!body || !found) return undefined;
    const { type, payload } = found;
    if (typeof payload === "string" && opensJson(payload)) {
      const inner = readJson(payload);
      return inner && { text: inner.text, names: [type], isFlat: false };
    }
    const path = pathTo(payload, body.value);
    const span = path && findSpans(body.text, path.join(".")).at(-1);
    const text = span
      ? body.text.slice(span.start, span.end)
      : writeJson(payload, [], settings.limits.depth).text;
    return { text, names: [type], isFlat: payload === body.value };
  } catch {
    // The trial that follows reports it.
    return undefined;
  }
}

function pathTo(target: unknown, value: unknown): string[] | undefined {
  if (!isContainer(value)) return undefined;
  if (value === target) return [];
  for (const [key, child] of Object.entries(value)) {
    const rest = pathTo(target, child);
    if (rest) return [key, ...rest];
  }
  return undefined;
}
