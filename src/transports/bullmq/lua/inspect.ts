import { writeLetter } from "./letters.js";
import { beforeReading, describeJob } from "./queue.js";
import { CALL_LIMITS, script } from "./script.js";
import * as stock from "./stock.js";

/** The last time that a Date can hold. A producer may park a job for longer. */
const LATEST_DATE = 8.64e15;

/**
 * Arguments: where to look, and how many ids at most (0 for all). Reply: the ids, in the order that they run,
 * in pages that are each a JSON array. A million separate replies would take the client many times the
 * memory.
 */
export const LIST_JOBS = script(
  beforeReading,
  `
local place, most = ARGV[2], tonumber(ARGV[3])
local pages, page = {}, {}
local function endPage()
  if #page > 0 then pages[#pages + 1], page = cjson.encode(page), {} end
end
local function add(id)
  page[#page + 1] = id
  if #page == ${CALL_LIMITS.count} then endPage() end
end
local function between(set, from, to)
  for _, id in ipairs(call("ZRANGEBYSCORE", queue .. set, from, to, "LIMIT", 0, most > 0 and most or -1)) do add(id) end
end
if place == "held-back" then
  between("delayed", HELD_BACK, HELD_BACK_END)
elseif place == "delayed" then
  between(place, "-inf", string.format("(%.0f", HELD_BACK))
elseif place == "far-delayed" then
  between("delayed", string.format("(%.0f", HELD_BACK_END), "+inf")
elseif place == "active" or place == "paused" or place == "wait" then
  local ids = call("LRANGE", queue .. place, 0 - most, -1)
  for i = #ids, 1, -1 do add(ids[i]) end
else
  between(place, "-inf", "+inf")
end
endPage()
return pages
`,
);

/** Calls `read(id)` for each argument until the reply is large. It gives a job as `describe` does, or false. */
const readJobs = `
${describeJob}

local function readJobs(read)
  local jobs, bytes = {}, 0
  for at = 2, #ARGV do
    local job = read(ARGV[at])
    jobs[#jobs + 1] = job or false
    bytes = bytes + (job and #job[2] or 0)
    if bytes >= ${CALL_LIMITS.bytes} then break end
  end
  return jobs
end

local function withJob(id, ...)
  local job, reply = asTable(call("HGETALL", queue .. id)), {}
  if not job.data then return false end
  describe(reply, id, job)
  reply[3] = {...}
  return reply
end
`;

/** Arguments: job ids. With each job that is not yet settled come its state and when it is due. */
export const READ_WAITING_JOBS = script(
  readJobs,
  `
return readJobs(function(id)
  if call("ZSCORE", queue .. "completed", id) or call("ZSCORE", queue .. "failed", id) then return false end
  local score = tonumber(call("ZSCORE", queue .. "delayed", id))
  if score and score >= firstScoreNotDue() and (score < HELD_BACK or score > HELD_BACK_END) then
    local dueAt = math.min(math.floor(score / 4096), ${LATEST_DATE})
    return withJob(id, call("ZSCORE", retrying, id) and "retrying" or "delayed", dueAt)
  end
  return withJob(id, call("EXISTS", queue .. id .. ":lock") == 1 and "active" or "waiting")
end)
`,
);

/** A mark holds the time of the failure, so a job that is retried and fails again counts as a new failure. */
const awaitsImport = `
local function awaitsImport(id)
  if not call("ZSCORE", queue .. "failed", id) then return false end
  local failedAt, mark, letter, reason =
    unpack(call("HMGET", queue .. id, "finishedOn", "postroom:v1:accounted", "postroom:letter", "failedReason"))
  -- postroom 1.0.0 leaves no mark on the jobs that it fails.
  if letter and string.find(reason or "", "Dead letter " .. letter, 1, true) == 1 then return false end
  return mark ~= (failedAt or "") and (failedAt or "")
end
`;

/** Arguments: job ids. With each job that is to be copied come when and why it failed, its stacks and its attempts. */
export const READ_FAILED_JOBS = script(
  readJobs,
  awaitsImport,
  `
return readJobs(function(id)
  local failedAt = awaitsImport(id)
  if not failedAt then return false end
  local job = call("HMGET", queue .. id, "failedReason", "stacktrace", "atm", "attemptsMade")
  return withJob(id, failedAt, job[1] or "", job[2] or "", job[3] or job[4] or "1")
end)
`,
);

/**
 * Arguments for each job: its id, when it failed, and its dead letter's job id, name and JSON.
 * Reply: how many dead letters are new.
 */
export const IMPORT_FAILED_JOBS = script(
  stock.addStandardJob,
  writeLetter,
  awaitsImport,
  `
local imported = 0
for at = 2, #ARGV, 5 do
  local id, failedAt, letterId = ARGV[at], ARGV[at + 1], ARGV[at + 2]
  if awaitsImport(id) == failedAt then
    imported = imported + writeLetter(letterId, ARGV[at + 3], ARGV[at + 4])
    linkLetter(letterId, id)
    call("HSET", queue .. id, "postroom:v1:accounted", failedAt)
  end
end
if imported > 0 then markFormat() end
return imported
`,
);
