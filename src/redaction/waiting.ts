// A record that no worker has taken yet, as `peek` and the console may show it.
import { withDeadline } from "../base/deadline.js";
import { isThenable } from "../base/maybe-async.js";
import type { Decoded } from "../decode/decoder.js";
import { MAX_SOURCE_DEPTH } from "../decode/json-source.js";
import { Refusal } from "../decode/refusal.js";
import { writeJson } from "../decode/write-json.js";
import { type RecordJson, recordToJson } from "../records/record-json.js";
import type { QueueRecord } from "../records/record.js";
import type { Registry } from "../registry/registry.js";
import { HIDDEN, Redaction } from "./redaction.js";
import { missesSecrets, type RedactedRun, redactedPaths, redactionOf } from "./run.js";

export interface MaskedRecord extends RecordJson {
  readonly messageId: string;
  /** Null if the record names none. */
  readonly type: string | null;
  /** Whether anything was masked. */
  readonly masked: boolean;
  /** The payload as its schema would see it, as JSON. Undefined if the record cannot be read. */
  readonly payload: string | undefined;
}

/** Reads a record as a worker would, up to its schema, and masks it. It never rejects. */
export async function maskWaiting(
  registry: Registry,
  queue: string,
  record: QueueRecord,
  messageId: string,
): Promise<MaskedRecord> {
  const found = await decode(registry, queue, record);
  const decoded = found instanceof Refusal ? undefined : found;
  const named = (found instanceof Refusal ? found.type : found?.type.name) ?? record.type ?? null;
  const wireRoute = decoded && registry.route(decoded.type);
  const run = { registry, queue, record, wireRoute, wireValue: decoded?.value };
  const redaction = redactionOf(run, named);
  const json = recordToJson(record);
  let shown = redaction.record(json);
  if (decoded && redaction.isActive && hidesTooLittle(run, decoded)) {
    const hidden = { ...shown, body: HIDDEN };
    delete hidden.bodyBase64;
    shown = hidden;
  }
  const id = redaction.id(messageId);
  const text = decoded && payloadText(decoded, record);
  return {
    ...shown,
    messageId: id,
    type: wireRoute || named === null ? named : redaction.ownText(named),
    masked:
      id !== messageId ||
      shown.body !== json.body ||
      shown.key !== json.key ||
      JSON.stringify(shown.headers) !== JSON.stringify(json.headers),
    payload: text && redaction.payload(text),
  };
}

/** Undefined if the user's code cannot answer at the moment. */
async function decode(
  { decoder, settings }: Registry,
  queue: string,
  record: QueueRecord,
): Promise<Decoded | Refusal | undefined> {
  try {
    const decoded = decoder.decode(record, queue);
    return isThenable(decoded) ? await withDeadline(decoded, settings.timeout, "It timed out.") : decoded;
  } catch (thrown) {
    return thrown instanceof Refusal ? thrown : undefined;
  }
}

/** User code may have made the payload in such a way that its paths do not fit the body. */
function hidesTooLittle(run: RedactedRun, { type }: Decoded): boolean {
  const paths = redactedPaths(run, type.name);
  try {
    return missesSecrets(run, new Redaction({ record: run.record, paths, type: type.name }));
  } catch {
    return true;
  }
}

function payloadText({ type, value, source }: Decoded, record: QueueRecord): string | undefined {
  if (source && source.value === value && record.type !== undefined) return source.text;
  try {
    return writeJson(value, type.options.exact ?? [], MAX_SOURCE_DEPTH, "display").text;
  } catch {
    // The user's code returned a value that nests too deeply, or has a getter that throws.
    return undefined;
  }
}
