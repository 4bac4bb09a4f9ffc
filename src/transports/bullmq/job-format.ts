import { createHash } from "node:crypto";
import { checkFormat } from "../../base/format-version.js";
import { parseLarge, stringifyLarge } from "../../records/large-json.js";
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
  LONG_TEXT,
  NO_HEADERS,
  type OutgoingRecord,
  type QueueRecord,
  type ReplayInfo,
  toBuffer,
} from "../../records/record.js";
import type { Argument } from "./lua/script.js";

/** The format version of a job's label, wrapper and progress. */
const JOB_FORMAT = 1;

/** A job as Lua describes it. Another program may have written it, so any field can be missing. */
export interface StoredJob {
  readonly id: string;
  readonly name?: string;
  readonly options?: string;
  readonly timestamp?: string;
  readonly starts: string;
  readonly stalls?: string;
  /** The job scheduler that made it. */
  readonly scheduler?: string;
  /** Why BullMQ wants it failed without being run. */
  readonly doomed?: string;
  /** Its id was on the queue, but its data is gone. */
  readonly empty: boolean;
  /** The name of its key's line. */
  readonly key?: string;
  readonly state?: string;
}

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

/** Wraps a body that is not JSON, which a plain BullMQ Worker or dashboard could not parse. */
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

/** A century. With a far longer delay a job would count as held back for its key. */
export const MAX_DELAY_MS = 100 * 365 * 24 * 3600 * 1000;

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
    bare
      ? body.length < LONG_TEXT
        ? body
        : Buffer.from(body)
      : jsonArgument({ postroom: JOB_FORMAT, body } satisfies Wrapper),
    JSON.stringify(label),
    record.key === null || delay > 0 ? "" : Buffer.concat([KEY_MARK, toBuffer(record.key)]),
    delay,
  ];
}

/** A client joins text arguments into one string, and sends a buffer as it is. */
export function jsonArgument(value: object): string | Buffer {
  const json = stringifyLarge(value);
  return typeof json === "string" ? json : toBuffer(json);
}

/** The arguments of SEND for one record, in a call where any may be unique. */
export function encodeWithUnique(record: OutgoingRecord): Argument[] {
  const args = encodeRecord(record);
  if (record.unique === undefined) args.push("", "");
  else args.push(uniqueName(record), Math.min(Math.max(Math.ceil(record.unique), 1), MAX_DELAY_MS));
  return args;
}

/** Roughly the bytes that a job takes in Redis. A small one consists mostly of its other fields. */
export function jobSize(bodyBytes: number): number {
  return Math.max(bodyBytes, 512);
}

function uniqueName({ type, id }: OutgoingRecord): string {
  const name = JSON.stringify([type ?? null, id ?? null]);
  return name.length <= 100 ? name : createHash("sha256").update(name).digest("base64url");
}

/**
 * Identifies a job permanently. Ids start again in a new queue, and a producer may choose both the id and the
 * time.
 */
export function sourceOf(queue: string, { id, timestamp = "0" }: StoredJob, data: Buffer): string {
  const source = `${queue} job ${id} at ${timestamp}`;
  if (/^\d+$/.test(id)) return source;
  return `${source} #${createHash("sha256").update(data).digest("hex").slice(0, 12)}`;
}

/** Throws only for a newer format. A job with no label that can be read counts as a plain one. */
export function decodeRecord(job: StoredJob, data: Buffer, labelText: unknown): QueueRecord {
  const label = readVersioned(job.id, labelText) as Label | undefined;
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
      // Someone has edited the label. Deliver the data anyway, as a plain job.
    }
  }
  return { body: data, key: null, headers: NO_HEADERS, jobName: job.name ?? "" };
}

export function encodeState(state: JobState): string {
  return JSON.stringify({ version: JOB_FORMAT, ...state });
}

export function decodeState(job: StoredJob): JobState {
  return (readVersioned(job.id, job.state) as JobState | undefined) ?? FRESH;
}

/** Undefined for anything but the text of a JSON object. */
export function parseObject(text: unknown): Record<string, unknown> | undefined {
  if (typeof text !== "string" && !Buffer.isBuffer(text)) return undefined;
  try {
    const value = parseLarge(text);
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

/** An operator may have replaced the wrapper with corrected data in a dashboard. */
function unwrap(data: Buffer): QueueRecord["body"] {
  const wrapper = parseObject(data);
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
