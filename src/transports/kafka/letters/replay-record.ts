import type { QueueRecord } from "../../../records/record.js";
import {
  bytesFromJson,
  bytesToJson,
  headersFromJson,
  headersToJson,
  type JsonBytes,
  type JsonHeaders,
} from "../../../records/record-json.js";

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

export function replayFromText(text: string): QueueRecord {
  const { key, headers, body, ...rest } = JSON.parse(text) as ReplayJson;
  return { ...rest, key: bytesFromJson(key), headers: headersFromJson(headers), body: bytesFromJson(body) };
}
