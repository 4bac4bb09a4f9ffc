import { script } from "./script.js";
import * as stock from "./stock.js";

/** Adds the record whose five arguments start at `at`; job-format.ts makes them. */
export const addRecord = `
${stock.addStandardJob}
${stock.addDelayedJob}

local function addRecord(at)
  local name, data, label, key, delay = ARGV[at], ARGV[at + 1], ARGV[at + 2], ARGV[at + 3], tonumber(ARGV[at + 4])
  local options = {attempts = 0, postroom = label, delay = delay > 0 and delay or nil}
  local add = delay > 0 and addDelayedJob or addStandardJob
  local id = add(queue, {cmsgpack.pack({queue, "", name, now}), data, cmsgpack.pack(options)})
  if key ~= "" then call("HSET", queue .. id, "postroom:key", redis.sha1hex(key)) end
end
`;

/** Adds a StoredJob of job-format.ts, and then its data, to a reply. */
export const describeJob = `
local function asTable(fields)
  local job = {}
  for i = 1, #fields, 2 do job[fields[i]] = fields[i + 1] end
  return job
end

local function describe(jobs, id, job)
  jobs[#jobs + 1] = cjson.encode({
    id = id, name = job.name, options = job.opts, timestamp = job.timestamp, starts = job.ats,
    stalls = job.stc, scheduler = job.rjk, doomed = job.defa, empty = not job.data,
    key = job["postroom:key"], state = job["postroom:state"],
  })
  jobs[#jobs + 1] = job.data or ""
end
`;

/**
 * Restores the jobs that a resume has overwritten, or a reader would miss them. This is skipped for a
 * read-only user.
 */
export const beforeReading = `
if call("EXISTS", backupOf(queue)) == 1 then pcall(waitList, queue) end

local function jobsInList(name)
  local length = call("LLEN", queue .. name)
  return length > 0 and isWakeUp(call("LINDEX", queue .. name, -1)) and length - 1 or length
end
`;

/**
 * Arguments: 1 to go on even if Redis is full, and how many arguments each record has. Those are the five of
 * `addRecord`, and perhaps the name and the milliseconds that make it unique.
 */
export const SEND = script(
  addRecord,
  `
local stride = tonumber(ARGV[3])
if ARGV[2] == "1" then goOnWhenFull() end
for at = 4, #ARGV, stride do
  local unique = stride > 5 and ARGV[at + 5] ~= "" and queue .. "postroom:v1:unique:" .. ARGV[at + 5]
  if not unique then
    addRecord(at)
  elseif call("SET", unique, 1, "NX", "PX", ARGV[at + 6]) then
    -- Lua has no rollback, and an id that is remembered without its job would drop the sender's next try.
    local ok, failure = pcall(addRecord, at)
    if not ok then
      call("DEL", unique)
      return redis.error_reply(errorText(failure))
    end
  end
end
markFormat()
`,
);

/** Fails on a key that holds something else or that the user may not touch, and on a Redis that is too old. */
export const CHECK_KEYS = script(`
call("LPOS", queue .. "active", "")
for _, base in ipairs({queue, dead}) do
  call("LLEN", base .. "wait")
  call("HLEN", base .. "meta")
  call("STRLEN", base .. "id")
  call("XLEN", base .. "events")
  call("ZCARD", base .. "marker")
end
`);

/** Reply: all unsettled jobs, the active, the delayed, and the age of the oldest that is due, or -1. */
export const DEPTH = script(
  beforeReading,
  `
local total, oldest = 0, nil
local function consider(id)
  local sent = id and tonumber(call("HGET", queue .. id, "timestamp"))
  if sent then oldest = math.min(oldest or sent, sent) end
end
local function firstBetween(set, from, to)
  return call("ZRANGEBYSCORE", set, from, to, "LIMIT", 0, 1)[1]
end

for _, list in ipairs({"wait", "paused", "active"}) do
  total = total + jobsInList(list)
  for _, id in ipairs(call("LRANGE", queue .. list, -2, -1)) do consider(id) end
end
for _, set in ipairs({"prioritized", "waiting-children", "delayed"}) do
  total = total + call("ZCARD", queue .. set)
end
consider(firstBetween(queue .. "prioritized", "-inf", "+inf"))
consider(firstBetween(queue .. "delayed", 0, firstScoreNotDue() - 1))
consider(firstBetween(queue .. "delayed", HELD_BACK, HELD_BACK_END))
consider(firstBetween(retrying, now, "+inf"))

local delayed = call("ZCOUNT", queue .. "delayed", firstScoreNotDue(), "+inf")
  - call("ZCOUNT", queue .. "delayed", HELD_BACK, HELD_BACK_END)
return {total, call("LLEN", queue .. "active"), delayed, oldest and math.max(now - oldest, 0) or -1}
`,
);

/** Reply: 1 if nothing is due, claimed, held back or awaiting a retry. */
export const DRAINED = script(
  beforeReading,
  `
local delayed = queue .. "delayed"
if jobsInList("wait") + jobsInList("paused") + jobsInList("active") + call("EXISTS", queue .. "prioritized") > 0
  or call("ZCOUNT", delayed, 0, firstScoreNotDue() - 1) > 0
  -- With no key's line, a job with such a score is one that its producer has delayed until then.
  or call("EXISTS", queue .. "postroom:heads") == 1 and call("ZCOUNT", delayed, HELD_BACK, HELD_BACK_END) > 0 then
  return 0
end

-- A job stays listed after its retry has begun, or an operator has deleted it.
for _, id in ipairs(call("ZREVRANGE", retrying, 0, 999)) do
  if call("ZSCORE", delayed, id) and call("HEXISTS", queue .. id, "postroom:state") == 1 then return 0 end
  call("ZREM", retrying, id)
end
return 1 - call("EXISTS", retrying)
`,
);
