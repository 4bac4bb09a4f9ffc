import { createHash } from "node:crypto";
import { type BatchLimits, batches } from "../../../base/batches.js";
import { waitList } from "./wait-list.js";

/** The format version of the keys and job fields that postroom adds to a queue. */
export const QUEUE_FORMAT = 1;

/** A script blocks Redis while it runs, so the work of each call is limited. */
export const CALL_LIMITS: BatchLimits = { count: 500, bytes: 4 * 1024 * 1024 };

export type Argument = string | number | Buffer;

export interface Script {
  readonly source: string;
  readonly sha: string;
}

/** Lua that ends the script if `format` is newer than `known`. `key` is the variable that names the data. */
export function formatCheck(known: number, key: string): string {
  return `if format and format > ${known} then
  return redis.error_reply("NEWERFORMAT " .. format .. " ${known} " .. ${key})
end`;
}

/** Every script about a queue gets the bases of the queue and of its dead letters, and the caller's time. */
const OPENING = `
local call = redis.call
local queue, dead, now = KEYS[1], KEYS[2], tonumber(ARGV[1])

local format = tonumber(call("HGET", queue .. "meta", "postroom:format"))
${formatCheck(QUEUE_FORMAT, "queue")}

local function markFormat()
  if not format then call("HSET", queue .. "meta", "postroom:format", ${QUEUE_FORMAT}) end
end

-- A full Redis refuses a script's first write if it could take memory, and none after that.
-- Workers must go on, since only they can make room.
local function goOnWhenFull()
  call("DEL", queue .. "postroom:nothing")
end

local function errorText(failure) return type(failure) == "table" and failure.err or tostring(failure) end

${waitList}

-- Of the BullMQ client that last opened the queue, or 0 if none has said.
local function bullmqVersion() return majorVersion(call("HGET", queue .. "meta", "version")) end

-- A held-back job is delayed until the 26th century, in BullMQ's scores of 4096 to the millisecond.
-- Higher scores belong to jobs that a producer has parked with a huge delay.
local HELD_BACK, HELD_BACK_END = 2 ^ 56, 2 ^ 56 + 2 ^ 44
local retrying = queue .. "postroom:retrying"
local function firstScoreNotDue() return (now + 1) * 4096 end
`;

/** A script about a queue, joined from Lua text. A part may use what earlier parts define. */
export function script(...parts: readonly string[]): Script {
  return bareScript(OPENING, ...parts);
}

export function bareScript(...parts: readonly string[]): Script {
  const source = parts.join("\n");
  return { source, sha: createHash("sha1").update(source).digest("hex") };
}

export function sizeOf(args: readonly Argument[]): number {
  let size = 0;
  for (const arg of args) size += typeof arg === "number" ? 0 : arg.length;
  return size;
}

/** Encodes items as a script's arguments, in order, and splits them into calls within the limits. */
export function* inCalls<Item>(
  items: readonly Item[],
  encode: (item: Item) => readonly Argument[],
): Generator<Argument[]> {
  function* encoded(): Generator<readonly Argument[]> {
    for (const item of items) yield encode(item);
  }
  for (const batch of batches(encoded(), CALL_LIMITS, sizeOf)) {
    const args: Argument[] = [];
    for (const each of batch) args.push(...each);
    yield args;
  }
}
