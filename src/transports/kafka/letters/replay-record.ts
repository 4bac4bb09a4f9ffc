import { byteLength, type QueueRecord, toText } from "../../../records/record.js";
import {
  bytesFromJson,
  bytesToJson,
  headersFromJson,
  headersToJson,
  type JsonBytes,
  type JsonHeaders,
} from "../../../records/record-json.js";
import type { StoredRecord } from "../client/read-records.js";
import { fromWire } from "../wire-record.js";
import type { Documents } from "./documents.js";

/** Replays have one partition, where each batch costs a round trip, and are only ever read in order. */
export const REPLAY_BATCH = 1_000_000;

/** A document of the replay topic. */
interface ReplayJson extends Pick<QueueRecord, "id" | "type" | "jobName" | "replay"> {
  readonly key: JsonBytes;
  readonly headers: JsonHeaders;
  readonly body: JsonBytes;
}

export function replayToText({ id, type, jobName, replay, key, headers, body }: QueueRecord): string {
  const json: ReplayJson = {
    id,
    type,
    jobName,
    replay,
    key: bytesToJson(key),
    headers: headersToJson(headers),
    body: bytesToJson(body),
  };
  return JSON.stringify(json);
}

/**
 * The message that a record of the replay topic stands for, and its size; undefined for a part. What is not
 * a whole replay is given as it stands, so that at worst it becomes a dead letter.
 */
export async function readReplay(
  replays: Documents,
  stored: StoredRecord,
): Promise<{ record: QueueRecord; size: number } | undefined> {
  const isOurs = replays.isOurs(stored);
  if (isOurs && replays.isPart(stored)) return undefined;
  const content = isOurs ? await replays.content(stored) : null;
  const record = content === null ? undefined : parseReplay(toText(content));
  return record ? { record, size: byteLength(content) } : { record: fromWire(stored), size: stored.size };
}

function parseReplay(text: string): QueueRecord | undefined {
  try {
    const { key, headers, body, ...rest } = JSON.parse(text) as ReplayJson;
    const { id, type, jobName, replay } = rest;
    if ([id, type, jobName].some((name) => name !== undefined && typeof name !== "string")) return undefined;
    if (replay !== undefined && !(Number.isInteger(replay.replays) && Array.isArray(replay.completed)))
      return undefined;
    return { ...rest, key: bytesFromJson(key), headers: headersFromJson(headers), body: bytesFromJson(body) };
  } catch {
    return undefined;
  }
}
