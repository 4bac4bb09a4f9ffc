import { keyOrder } from "./key-order.js";
import { failedSources, writeLetter } from "./letters.js";
import { locks } from "./maintenance.js";
import { describeJob } from "./queue.js";
import { CALL_LIMITS, script } from "./script.js";
import * as stock from "./stock.js";

/** Due jobs that one exchange moves to the queue. */
const MOST_PROMOTED = 1000;

/** An active list longer than this has parked jobs in it. */
const CROWDED = 400;

/** Applies one Change of claim.ts. Returns false if the job is no longer this worker's. */
const applyChange = `
local function finish(change, state, outcome, keep)
  local options = cmsgpack.pack({token = change.token, keepJobs = keep, attempts = 0, maxMetricsSize = ""})
  local field = state == "completed" and "returnvalue" or "failedReason"
  local code = moveToFinished(queue, {change.id, ARGV[1], field, outcome, state, "0", queue, options}, change.id, state)
  if code == -4 or code == -9 then
    return finish(change, "failed", "It was handled, but has children that are unfinished or failed.", {})
  end
  -- The failure has been reported, so "dlq import --failed-jobs" must pass it over.
  if code == 0 and state == "failed" and keep.count ~= 0 and call("EXISTS", queue .. change.id) == 1 then
    call("HSET", queue .. change.id, "postroom:v1:accounted", ARGV[1])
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
    linkLetter(letter.id, id)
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

/**
 * Due jobs are promoted once for each exchange, where BullMQ would do it for each claim. A due retry goes to the
 * front of the queue: at the back, its key would wait for the whole backlog at each failure. But while other jobs
 * wait, retries get only half of the claims, so that a flood of them holds nothing up. The rest stay delayed.
 */
const promotion = `
local dueJobs = {}

-- BullMQ's moveToActive calls this, and puts the jobs at the back of the queue.
local function takeDueJobs()
  if #dueJobs == 0 then return dueJobs end
  local taken = dueJobs
  dueJobs = {}
  return taken
end

-- Says whether any retry went to the front. An odd claim goes to a retry unless the last one did.
local function promoteDue(wanted, retriedLast)
  local delayed, front, budget = queue .. "delayed", {}, nil
  repeat
    local page = call("ZRANGEBYSCORE", delayed, 0, firstScoreNotDue() - 1, "LIMIT", #dueJobs + #front, 100)
    for _, id in ipairs(page) do
      if call("ZSCORE", retrying, id) and (tonumber(call("HGET", queue .. id, "priority")) or 0) == 0 then
        budget = budget or call("EXISTS", waitList(queue).key, queue .. "prioritized") == 0 and wanted
          or math.floor((wanted + (retriedLast and 0 or 1)) / 2)
        if #front == budget then
          page = {}
          break
        end
        front[#front + 1] = id
      else
        dueJobs[#dueJobs + 1] = id
      end
    end
  until #page < 100 or #dueJobs >= ${MOST_PROMOTED}

  if #dueJobs > 0 then call("ZREM", retrying, unpack(dueJobs)) end
  for i = #front, 1, -1 do
    local id = front[i]
    call("ZREM", retrying, id)
    call("ZREM", delayed, id)
    call("HSET", queue .. id, "delay", 0)
    pushWaiting("RPUSH", queue .. "wait", id)
    call("XADD", queue .. "events", "*", "event", "waiting", "jobId", id, "prev", "delayed")
  end
  if #front > 0 then call("ZADD", queue .. "marker", 0, "0") end
  return #front > 0
end
`;

const claimJobs = `
-- Much cheaper than claiming a job only to find that it must wait.
local function holdBackNext()
  local list = waitList(queue)
  local id = not list.paused and call("LINDEX", list.key, -1)
  if not id then return false end
  local job = call("HMGET", queue .. id, "postroom:key", "postroom:inLine")
  if not job[1] or takeTurn(job[1], id, job[2]) then return false end
  call("RPOP", list.key)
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

-- Returns the milliseconds until another job can be had: 0 for now, -1 for not known.
local function claimJobs(jobs, ids, wanted, token, lease)
  local arguments = {queue, ARGV[1], cmsgpack.pack({token = token, lockDuration = lease})}
  local key, bytes = true, 0
  for _ = 1, 1000 do
    if #ids >= wanted or bytes >= ${CALL_LIMITS.bytes} then break end
    if not (key and holdBackNext()) then
      local fields, id, limitedFor, dueAt = unpack(moveToActive(queue, arguments))
      if limitedFor > 0 then return limitedFor end
      if fields == 0 then return dueAt > 0 and math.min(math.max(dueAt - now, 0), 2 ^ 31) or -1 end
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
 * Arguments: worker, turn, lease, jobs wanted, changes, and the dead letters that they point to.
 * Reply: a result for each change ("", "lost" or an error), the time to wait, the jobs, and the major
 * version of the BullMQ that last opened the queue (only if there was no job to be had).
 */
export const EXCHANGE = script(
  "local activeEnd = -1",
  promotion,
  describeJob,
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

-- Redis searches a list from one end. Parked jobs collect at the old end, where a recent job would pass them all.
local isCrowded = call("LLEN", queue .. "active") > ${CROWDED}
for i, change in ipairs(cjson.decode(ARGV[6])) do
  activeEnd = isCrowded and not change.old and 1 or -1
  local ok, result = pcall(applyChange, change, lease)
  if ok then
    results[i] = result and "" or "lost"
  else
    results[i] = errorText(result)
    wanted = wanted - 1
  end
end

local retried = receipt and receipt.retried
if wanted > 0 then retried = promoteDue(wanted, retried) end
local wait = claimJobs(jobs, ids, wanted, token, lease)
if #results + #ids > 0 then
  markFormat()
  call("SET", receiptKey, cmsgpack.pack({turn = turn, results = results, ids = ids, retried = retried}), "PX", lease + 60000)
end
return {results, wait, jobs, wait ~= 0 and bullmqVersion() or nil}
`,
);
