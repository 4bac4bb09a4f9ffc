import { checkFormat } from "../../base/format-version.js";
import type { Progress } from "../../records/progress.js";
import {
  bytesFromJson,
  bytesToJson,
  headersFromJson,
  headersToJson,
  type JsonBytes,
  type JsonHeaders,
} from "../../records/record-json.js";
import {
  NO_HEADERS,
  type OutgoingRecord,
  type QueueRecord,
  type ReplayInfo,
  toBuffer,
} from "../../records/record.js";
import type { Argument } from "./connection.js";

/** Of a job's label, its wrapper and its progress. */
const JOB_FORMAT = 1;

/** All of a record but its body. It is one string in the job's options, as Lua would alter an object. */
interface Label {
  readonly version: number;
  readonly id?: string | undefined;
  readonly type?: string | undefined;
  readonly jobName?: string | undefined;
  readonly key?: JsonBytes | undefined;
  readonly headers?: JsonHeaders | undefined;
  readonly replay?: ReplayInfo | undefined;
  /** Only this says that the data is a wrapper, so a payload may look like one. */
  readonly wrapped?: true | undefined;
}

/** Holds a body that is not JSON. A plain BullMQ Worker or dashboard would choke on it bare. */
interface Wrapper {
  readonly postroom: number;
  readonly body: JsonBytes;
}

/** What is kept with a job between deliveries. */
export interface JobState {
  readonly progress?: Progress | undefined;
  /** BullMQ's count of stalls when this was stored. A higher one means an interruption since. */
  readonly stalls: number;
}

const KEY_MARK = Buffer.from("k");
const FRESH: JobState = { stalls: 0 };

/** The arguments of `addRecord` in Lua: name, data, label, key and delay. */
export function encodeRecord(record: OutgoingRecord): Argument[] {
  const body = bytesToJson(record.body);
  const bare = typeof body === "string" && isJson(body);
  const label: Label = {
    version: JOB_FORMAT,
    id: record.id,
    type: record.type,
    jobName: record.jobName,
    key: bytesToJson(record.key) ?? undefined,
    headers: record.headers.length > 0 ? headersToJson(record.headers) : undefined,
    replay: record.replay,
    wrapped: bare ? undefined : true,
  };
  const delay = Math.ceil(record.delay ?? 0);
  return [
    record.type ?? record.jobName ?? "untyped",
    bare ? body : JSON.stringify({ postroom: JOB_FORMAT, body } satisfies Wrapper),
    JSON.stringify(label),
    record.key === null || delay > 0 ? "" : Buffer.concat([KEY_MARK, toBuffer(record.key)]),
    delay,
  ];
}

/** Throws only for a newer format. A job with no label that can be read counts as a plain one. */
export function decodeRecord(jobId: string, name: string, data: Buffer, labelText: unknown): QueueRecord {
  const label = readVersioned(jobId, labelText) as Label | undefined;
  if (label) {
    try {
      return {
        body: label.wrapped ? unwrap(data) : data,
        key: bytesFromJson(label.key ?? null),
        headers: label.headers ? headersFromJson(label.headers) : NO_HEADERS,
        id: label.id,
        type: label.type,
        jobName: label.jobName,
        replay: label.replay,
      };
    } catch {
      // Someone has edited the label. The data still deserves its delivery.
    }
  }
  return { body: data, key: null, headers: NO_HEADERS, jobName: name };
}

export function encodeState(state: JobState): string {
  return JSON.stringify({ version: JOB_FORMAT, ...state });
}

export function decodeState(jobId: string, text: string | undefined): JobState {
  return (readVersioned(jobId, text) as JobState | undefined) ?? FRESH;
}

/** Undefined for anything but the text of a JSON object. */
export function parseObject(text: unknown): Record<string, unknown> | undefined {
  if (typeof text !== "string") return undefined;
  try {
    const value: unknown = JSON.parse(text);
    return typeof value === "object" && value !== null ? (value as Record<string, unknown>) : undefined;
  } catch {
    return undefined;
  }
}

function readVersioned(jobId: string, text: unknown): object | undefined {
  const value = parseObject(text);
  if (typeof value?.version !== "number") return undefined;
  if (value.version !== JOB_FORMAT) checkFormat(`Job ${jobId}`, value.version, JOB_FORMAT);
  return value;
}

/** An operator may have replaced the wrapper with mended data in a dashboard. */
function unwrap(data: Buffer): QueueRecord["body"] {
  const wrapper = parseObject(data.toString());
  return wrapper?.postroom === JOB_FORMAT && "body" in wrapper
    ? bytesFromJson(wrapper.body as JsonBytes)
    : data;
}

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}
