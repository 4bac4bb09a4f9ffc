import { script } from "./script.js";
import * as stock from "./stock.js";

/** Argument: a repeat key. Reply: whether it has a hash of its own, and the major version that last opened the queue. */
export const READ_REPEAT = script(
  `return {call("HEXISTS", queue .. "repeat:" .. ARGV[2], "name"), bullmqVersion()}`,
);

/**
 * Adds the next job of a repeat, unless that has been done or the repeat was removed.
 *
 * Arguments: the current job's id and time, the repeat key, 1 if the current job will be kept until the next one
 * runs, the next job's time and options, and for a repeat in BullMQ 4's form the next job's id.
 * Reply: an error's text, if there was one.
 */
export const ADD_NEXT_REPEAT = script(
  stock.updateJobScheduler,
  stock.addDelayedJob,
  `
local id, ownTime, key, isKept = ARGV[2], tonumber(ARGV[3]), ARGV[4], ARGV[5] == "1"
local nextTime, options, nextId = ARGV[6], ARGV[7], ARGV[8]
goOnWhenFull()

-- Returns the id of the job that it added.
local function addNext(name, data)
  local latest = call("ZSCORE", queue .. "repeat", key)
  if not latest or tonumber(latest) > ownTime then return end
  local packed = cmsgpack.pack(cjson.decode(options))
  if nextId then
    call("ZADD", queue .. "repeat", nextTime, key)
    return addDelayedJob(queue, {cmsgpack.pack({queue, nextId, name, now, [8] = key}), data, packed})
  end
  -- Adding a repeat again in BullMQ 5 can point it back at a run that has completed, which would end it.
  if call("ZSCORE", queue .. "completed", "repeat:" .. key .. ":" .. latest) then
    call("ZADD", queue .. "repeat", ownTime, key)
  end
  return updateJobScheduler(queue, {nextTime, key, data, packed, ARGV[1], queue, id}, id)
end

local ok, failure = pcall(function()
  local name, data, previous = unpack(call("HMGET", queue .. id, "name", "data", "postroom:v1:previous"))
  local added = data and addNext(name, data)
  if added and isKept then call("HSET", queue .. added, "postroom:v1:previous", id) end
  if previous and call("ZREM", queue .. "completed", previous) == 1 then
    call("DEL", queue .. previous, queue .. previous .. ":logs")
  end
end)
return not ok and errorText(failure)
`,
);
