import { BATCH_BYTES } from "../batches.js";
import { keyOrder } from "./key-order.js";
import { failedSources, writeLetter } from "./letters.js";
import { locks } from "./upkeep.js";
import { script } from "./script.js";
import * as stock from "./stock.js";

/** Applies one Change of claim.ts. Returns false if the job is no longer this worker's. */
const applyChange = `
local function finish(change, state, outcome, keep)
  local options = cmsgpack.pack({token = change.token, keepJobs = keep, attempts = 0, maxMetricsSize = ""})
  local field = state == "completed" and "returnvalue" or "failedReason"
  local code = moveToFinished(queue, {change.id, ARGV[1], field, outcome, state, "0", queue, options}, change.id, state)
  if code == -4 or code == -9 then
    return finish(change, "failed", "It was handled, but has children that are unfinished or failed.", {})
  end
  if code == 0 and change.key then leaveLine(change.key, change.id) end
  return code == 0
end

local function applyChange(change, lease)
  local id, job = change.id, queue .. change.id
  if not holdsLock(change, lease) then return false end
  if change.kind == "dead" then
    local letter = change.letter
    writeLetter(letter.id, letter.name, ARGV[letter.argument])
    call("HSET", dead .. letter.id, "postroom:source", id)
    call("HSET", job, "postroom:letter", letter.id)
  end
  if change.state then call("HSET", job, "postroom:state", change.state) end

  if change.kind == "checkpoint" then return true end
  if change.kind == "done" then return finish(change, "completed", "null", change.keep) end
  if change.kind ~= "retry" then
    if not finish(change, "failed", change.reason, change.keep or {}) then return false end
    if change.kind == "dead" and not change.keep then keepAsSpare(id) end
    return true
  end
  if change.delay == 0 then return moveJobFromActiveToWait(queue, {id, change.token, job}) >= 0 end
  call("ZADD", retrying, now + change.delay, id)
  return moveToDelayed(queue, {queue, now, id, change.token, change.delay, "1", "", "0"}, id) == 0
end
`;

const claimJobs = `
local function asTable(fields)
  local job = {}
  for i = 1, #fields, 2 do job[fields[i]] = fields[i + 1] end
  return job
end

-- Adds a StoredJob of claim.ts and its data to the reply.
local function describe(jobs, id, job)
  jobs[#jobs + 1] = cjson.encode({
    id = id, name = job.name, options = job.opts, timestamp = job.timestamp, starts = job.ats,
    stalls = job.stc, scheduler = job.rjk, doomed = job.defa, empty = not job.data,
    key = job["postroom:key"], state = job["postroom:state"],
  })
  jobs[#jobs + 1] = job.data or ""
end

-- Much cheaper than claiming a job only to find that it must wait.
local function holdBackNext()
  local id = call("LINDEX", waitList(queue), -1)
  if not id then return false end
  local job = call("HMGET", queue .. id, "postroom:key", "postroom:inLine")
  if not job[1] or takeTurn(job[1], id, job[2]) then return false end
  call("LREM", waitList(queue), -1, id)
  holdBack(id)
  return true
end

local function unclaim(id)
  call("DEL", queue .. id .. ":lock")
  call("LREM", queue .. "active", 1, id)
  call("HINCRBY", queue .. id, "ats", -1)
  if call("EXISTS", queue .. "limiter") == 1 then call("DECR", queue .. "limiter") end
  holdBack(id)
end

-- BullMQ would put these at the back, and their keys would then wait for the whole backlog at each failure.
local function resumeRetries()
  local due = call("ZRANGEBYSCORE", retrying, "-inf", now, "LIMIT", 0, 1000)
  for i = #due, 1, -1 do
    local id = due[i]
    local score = tonumber(call("ZSCORE", queue .. "delayed", id))
    call("ZREM", retrying, id)
    if score and score < firstScoreNotDue() and (tonumber(call("HGET", queue .. id, "priority")) or 0) == 0 then
      call("ZREM", queue .. "delayed", id)
      call("HSET", queue .. id, "delay", 0)
      call("RPUSH", waitList(queue), id)
      call("ZADD", queue .. "marker", 0, "0")
      call("XADD", queue .. "events", "*", "event", "waiting", "jobId", id, "prev", "delayed")
    end
  end
end

-- Returns the milliseconds until another job can be had: 0 for now, -1 for not known.
local function claimJobs(jobs, ids, wanted, token, lease)
  local arguments = {queue, ARGV[1], cmsgpack.pack({token = token, lockDuration = lease})}
  local key, bytes = true, 0
  if wanted > 0 then resumeRetries() end
  for _ = 1, 1000 do
    if #ids >= wanted or bytes >= ${BATCH_BYTES} then break end
    if not (key and holdBackNext()) then
      local fields, id, limitedFor, dueAt = unpack(moveToActive(queue, arguments))
      if limitedFor > 0 then return limitedFor end
      if fields == 0 then return dueAt > 0 and math.max(dueAt - now, 1) or -1 end
      local job = asTable(fields)
      key = job["postroom:key"]
      if key and not takeTurn(key, id, job["postroom:inLine"]) then
        unclaim(id)
      else
        ids[#ids + 1] = id
        describe(jobs, id, job)
        bytes = bytes + #jobs[#jobs]
      end
    end
  end
  return 0
end
`;

/**
 * Stores a worker's changes and claims its next jobs. A receipt makes it safe to repeat when the reply
 * was lost: the repeat gets the same results and the same jobs.
 *
 * Arguments: worker, turn, lease, jobs wanted, changes, and the letters that they point to.
 * Reply: a result for each change ("", "lost" or an error), the time to wait, and the jobs.
 */
export const EXCHANGE = script(
  stock.addStandardJob,
  stock.moveToActive,
  stock.moveToFinished,
  stock.moveToDelayed,
  stock.moveJobFromActiveToWait,
  keyOrder,
  locks,
  writeLetter,
  failedSources,
  applyChange,
  claimJobs,
  `
local turn, lease, wanted = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
local token, receiptKey = ARGV[2] .. ":" .. turn, queue .. "postroom:receipt:" .. ARGV[2]
local results, ids, jobs = {}, {}, {}
goOnWhenFull()

local receipt = call("GET", receiptKey)
receipt = receipt and cmsgpack.unpack(receipt)
if receipt and receipt.turn >= turn then
  for _, id in ipairs(receipt.ids) do
    if call("GET", queue .. id .. ":lock") == token then
      call("PEXPIRE", queue .. id .. ":lock", lease)
      describe(jobs, id, asTable(call("HGETALL", queue .. id)))
    end
  end
  return {receipt.results, 0, jobs}
end

for i, change in ipairs(cjson.decode(ARGV[6])) do
  local ok, result = pcall(applyChange, change, lease)
  if ok then
    results[i] = result and "" or "lost"
  else
    results[i] = type(result) == "table" and result.err or tostring(result)
    wanted = wanted - 1
  end
end

local wait = claimJobs(jobs, ids, wanted, token, lease)
if #results + #ids > 0 then
  markFormat()
  call("SET", receiptKey, cmsgpack.pack({turn = turn, results = results, ids = ids}), "PX", lease + 60000)
end
return {results, wait, jobs}
`,
);
