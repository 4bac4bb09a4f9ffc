import { script } from "./script.js";
import * as stock from "./stock.js";

/** Argument: a repeat key. Reply: whether it has a hash of its own, and the major version that last opened the queue. */
export const READ_REPEAT = script(
  `return {call("HEXISTS", queue .. "repeat:" .. ARGV[2], "name"), bullmqVersion()}`,
);

/**
 * Adds the next job of a repeat, unless that has been done or the repeat was removed.
 *
 * Arguments: the current job's id, the repeat key, the next job's time and options, and for a repeat in
 * BullMQ 4's form the next job's id and the current one's time. Reply: an error's text, if there was one.
 */
export const ADD_NEXT_REPEAT = script(
  stock.updateJobScheduler,
  stock.addDelayedJob,
  `
local id, key, nextTime, options, nextId, ownTime = ARGV[2], ARGV[3], ARGV[4], ARGV[5], ARGV[6], tonumber(ARGV[7])
goOnWhenFull()

local ok, failure = pcall(function()
  local name, data = unpack(call("HMGET", queue .. id, "name", "data"))
  if not data then return end
  local packed = cmsgpack.pack(cjson.decode(options))
  if not nextId then
    updateJobScheduler(queue, {nextTime, key, data, packed, ARGV[1], queue, id}, id)
    return
  end
  local latest = tonumber(call("ZSCORE", queue .. "repeat", key))
  if not latest or latest > ownTime then return end
  addDelayedJob(queue, {cmsgpack.pack({queue, nextId, name, now, [8] = key}), data, packed})
  call("ZADD", queue .. "repeat", nextTime, key)
end)
return not ok and errorText(failure)
`,
);
