import { createHash } from "node:crypto";

/** Of the keys and job fields that postroom adds to a queue. */
export const QUEUE_FORMAT = 1;

export interface Script {
  readonly source: string;
  readonly sha: string;
}

/** Every script gets the bases of the queue and of its dead letters, and the caller's time. */
const OPENING = `
local call = redis.call
local queue, dead, now = KEYS[1], KEYS[2], tonumber(ARGV[1])

local format = tonumber(call("HGET", queue .. "meta", "postroom:format"))
if format and format > ${QUEUE_FORMAT} then
  return redis.error_reply("NEWERFORMAT " .. format .. " " .. queue)
end

local function markFormat()
  if not format then call("HSET", queue .. "meta", "postroom:format", ${QUEUE_FORMAT}) end
end

-- A full Redis refuses a script's first write if it could take memory, and none after that.
-- Workers must go on, since only they can make room.
local function goOnWhenFull()
  call("DEL", queue .. "postroom:nothing")
end

-- BullMQ 5 pauses a queue by renaming "wait" to "paused", and resumes it by renaming that back over
-- whatever "wait" holds by then. BullMQ 6 only sets a flag, and resumes from either list.
local waitLists = {}
local function waitList(base)
  if not waitLists[base] then
    local paused, version = unpack(call("HMGET", base .. "meta", "paused", "version"))
    local major = tonumber(string.match(version or "", "^bullmq:(%d+)")) or 0
    local renamed = paused and (call("EXISTS", base .. "paused") == 1
      or major < 6 and call("EXISTS", base .. "wait") == 0)
    waitLists[base] = base .. (renamed and "paused" or "wait")
  end
  return waitLists[base]
end

-- A held-back job is delayed until the 26th century, in BullMQ's scores of 4096 to the millisecond.
local HELD_BACK = 2 ^ 56
local retrying = queue .. "postroom:retrying"
local function firstScoreNotDue() return (now + 1) * 4096 end
`;

/** Joins Lua text. A part may use what earlier parts define. */
export function script(...parts: readonly string[]): Script {
  const source = [OPENING, ...parts].join("\n");
  return { source, sha: createHash("sha1").update(source).digest("hex") };
}
