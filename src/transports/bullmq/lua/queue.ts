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

export const SEND = script(
  addRecord,
  `
for at = 2, #ARGV, 5 do addRecord(at) end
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
export const DEPTH = script(`
local total, oldest = 0, nil
local function consider(id)
  local sent = id and tonumber(call("HGET", queue .. id, "timestamp"))
  if sent then oldest = math.min(oldest or sent, sent) end
end
local function firstBetween(set, from, to)
  return call("ZRANGEBYSCORE", set, from, to, "LIMIT", 0, 1)[1]
end

for _, list in ipairs({"wait", "paused", "active"}) do
  total = total + call("LLEN", queue .. list)
  consider(call("LINDEX", queue .. list, -1))
end
for _, set in ipairs({"prioritized", "waiting-children", "delayed"}) do
  total = total + call("ZCARD", queue .. set)
end
consider(firstBetween(queue .. "prioritized", "-inf", "+inf"))
consider(firstBetween(queue .. "delayed", 0, firstScoreNotDue() - 1))
consider(firstBetween(queue .. "delayed", HELD_BACK, "+inf"))
consider(firstBetween(retrying, now, "+inf"))

local delayed = call("ZCOUNT", queue .. "delayed", firstScoreNotDue(), HELD_BACK - 16)
return {total, call("LLEN", queue .. "active"), delayed, oldest and math.max(now - oldest, 0) or -1}
`);

/** Reply: 1 if nothing is due, claimed, held back or awaiting a retry. */
export const DRAINED = script(`
local delayed = queue .. "delayed"
if call("EXISTS", queue .. "wait", queue .. "paused", queue .. "active", queue .. "prioritized") > 0
  or call("ZCOUNT", delayed, 0, firstScoreNotDue() - 1) > 0
  or call("ZCOUNT", delayed, HELD_BACK, "+inf") > 0 then
  return 0
end

-- A job stays listed after its retry has begun, or an operator has deleted it.
for _, id in ipairs(call("ZREVRANGE", retrying, 0, 999)) do
  if call("ZSCORE", delayed, id) and call("HEXISTS", queue .. id, "postroom:state") == 1 then return 0 end
  call("ZREM", retrying, id)
end
return 1 - call("EXISTS", retrying)
`);
