import { addRecord } from "./queue.js";
import { CALL_LIMITS, script } from "./script.js";
import * as stock from "./stock.js";

/** How many failed jobs stay beside their dead letters, for dashboards to show. */
const SPARES = 100;

/** Dead letters are waiting jobs, which nothing in BullMQ trims. BullMQ 5 renames the list to pause a queue. */
const letterLists = `
local lists = {dead .. "paused", dead .. "wait"}
`;

/** Needs `addStandardJob`. Lua has no rollback, so the position is written last, as proof of the rest. */
export const writeLetter = `
local function writeLetter(id, name, json)
  if call("HEXISTS", dead .. id, "postroom:position") == 1 then return 0 end
  if call("DEL", dead .. id) == 1 then call("LREM", waitList(dead).key, 1, id) end
  addStandardJob(dead, {cmsgpack.pack({dead, id, name, now}), json, cmsgpack.pack({attempts = 0})})
  call("HSET", dead .. id, "postroom:position", call("GET", dead .. "id"))
  return 1
end

local function linkLetter(letterId, jobId)
  call("HSET", dead .. letterId, "postroom:source", jobId)
  call("HSET", queue .. jobId, "postroom:letter", letterId)
end
`;

/**
 * The jobs that dead letters came from. BullMQ's own trimming would delete jobs that their producer asked to
 * keep, and would release a flow's parent as if its failed child had succeeded.
 */
export const failedSources = `
local function parentAwaits(id)
  local parent = call("HGET", queue .. id, "parentKey")
  return parent and (call("SISMEMBER", parent .. ":dependencies", queue .. id) == 1
    or call("ZSCORE", parent .. ":unsuccessful", queue .. id))
end

local function dropSpare(id)
  local job = queue .. id
  if call("HEXISTS", job, "postroom:spare") == 0 or parentAwaits(id) then return end
  if call("ZREM", queue .. "failed", id) == 0 then return end
  call("DEL", job, job .. ":logs", job .. ":dependencies", job .. ":processed", job .. ":failed", job .. ":unsuccessful")
end

local function keepAsSpare(id)
  local spares = queue .. "postroom:spares"
  call("HSET", queue .. id, "postroom:spare", 1)
  if call("LPUSH", spares, id) > ${SPARES} then dropSpare(call("RPOP", spares)) end
end
`;

const deleteLetters = `
${letterLists}

local function sourceOf(id)
  local source = call("HGET", dead .. id, "postroom:source")
  return source and call("HGET", queue .. source, "postroom:letter") == id and source
end

-- LREM walks the list for each id. One walk from the oldest of them marks them all.
local function unlist(list, ids, oldest)
  local wanted, marked = {}, 0
  for _, id in ipairs(ids) do wanted[id] = true end
  local last = call("LPOS", list, oldest, "RANK", -1) or call("LLEN", list) - 1
  while last >= 0 and marked < #ids do
    local first = math.max(last - #ids - 50, 0)
    for i, id in ipairs(call("LRANGE", list, first, last)) do
      if wanted[id] then
        call("LSET", list, first + i - 1, "")
        wanted[id], marked = nil, marked + 1
      end
    end
    last = first - 1
  end
  if marked > 0 then call("LREM", list, -marked, "") end
end

-- Calls release(at, source) for each letter that is there, and deletes it. Its arguments start at ARGV[at].
local function deleteLetters(stride, release)
  local ids, oldest, lowest = {}, nil, math.huge
  local ok, failure = pcall(function()
    for at = 2, #ARGV, stride do
      local id = ARGV[at]
      local position = tonumber(call("HGET", dead .. id, "postroom:position"))
      if position then
        release(at, sourceOf(id))
        call("DEL", dead .. id, dead .. id .. ":logs")
        ids[#ids + 1] = id
        if position < lowest then oldest, lowest = id, position end
      end
    end
  end)
  for _, list in ipairs(lists) do
    if oldest then unlist(list, ids, oldest) end
  end
  if ok then return #ids end
  return redis.error_reply(errorText(failure))
end
`;

/** Gives a Stored of letter-store.ts, and the size of its JSON. */
const readLetter = `
local function readLetter(id)
  local size = call("HSTRLEN", dead .. id, "data")
  return {id, size > ${CALL_LIMITS.bytes} and size or call("HGET", dead .. id, "data")}, size
end
`;

export const COUNT_LETTERS = script(letterLists, `return call("LLEN", lists[1]) + call("LLEN", lists[2])`);

/**
 * One page of a scan. The cursor counts the jobs passed, from the oldest. Removals only ever make that
 * count too high, so a page first steps back to the last dead letter that it has passed.
 *
 * Arguments: the cursor, which is that count, the last job id passed, the position of the last letter
 * passed, and the position to end at (-1 at first). Reply: the letters, and the next cursor unless it has ended.
 */
export const SCAN_LETTERS = script(
  letterLists,
  readLetter,
  `
local passed, lastId, position, final = tonumber(ARGV[2]), ARGV[3], tonumber(ARGV[4]), tonumber(ARGV[5])
if final < 0 then final = tonumber(call("GET", dead .. "id")) or 0 end

-- Newest first, as the lists have them.
local function idsAfter(skip, count)
  local paused = call("LLEN", lists[1])
  if skip < paused then return call("LRANGE", lists[1], -skip - count, -skip - 1) end
  return call("LRANGE", lists[2], paused - skip - count, paused - skip - 1)
end

passed = math.min(passed, call("LLEN", lists[1]) + call("LLEN", lists[2]))
while passed > 0 do
  local id = idsAfter(passed - 1, 1)[1]
  local at = tonumber(call("HGET", dead .. id, "postroom:position"))
  if at and at <= position or not at and id == lastId then break end
  passed = passed - 1
end

local ids, letters, bytes = idsAfter(passed, ${CALL_LIMITS.count}), {}, 0
if #ids == 0 then return {letters} end
for i = #ids, 1, -1 do
  local at = tonumber(call("HGET", dead .. ids[i], "postroom:position"))
  if at then
    if at > final then return {letters} end
    local letter, size = readLetter(ids[i])
    letters[#letters + 1], position, bytes = letter, at, bytes + size
  end
  passed, lastId = passed + 1, ids[i]
  if bytes >= ${CALL_LIMITS.bytes} then break end
end
return {letters, {passed, lastId, position, final}}
`,
);

/** Arguments: job ids. Reply: a position and a dead letter for each, or nulls, until the reply is large. */
export const READ_LETTERS = script(
  readLetter,
  `
local found, bytes = {}, 0
for at = 2, #ARGV do
  local letter, size = readLetter(ARGV[at])
  found[#found + 1] = {tonumber(call("HGET", dead .. ARGV[at], "postroom:position")) or false, letter}
  bytes = bytes + size
  if bytes >= ${CALL_LIMITS.bytes} then break end
end
return found
`,
);

/** Arguments: a job id, a name and the JSON for each dead letter. Reply: how many were new. */
export const ADD_LETTERS = script(
  stock.addStandardJob,
  writeLetter,
  `
local added = 0
for at = 2, #ARGV, 3 do added = added + writeLetter(ARGV[at], ARGV[at + 1], ARGV[at + 2]) end
markFormat()
return added
`,
);

/** Arguments: job ids. Reply: how many were there. */
export const REMOVE_LETTERS = script(
  failedSources,
  deleteLetters,
  `
return deleteLetters(1, function(_, source)
  if source then dropSpare(source) end
end)
`,
);

/** Arguments: a job id and a record for each dead letter. Reply: how many were moved. */
export const REPLAY_LETTERS = script(
  addRecord,
  stock.reprocessJob,
  failedSources,
  deleteLetters,
  `
-- A flow's parent waits for this very job, so a new one would not do.
local function revive(id, at)
  if reprocessJob(queue, {id, "LPUSH", "failedReason", "failed", "1", "0"}, id) ~= 1 then return false end
  local options = cjson.decode(call("HGET", queue .. id, "opts"))
  options.postroom = ARGV[at + 2]
  call("HSET", queue .. id, "name", ARGV[at], "data", ARGV[at + 1], "opts", cjson.encode(options))
  call("HDEL", queue .. id, "postroom:state", "postroom:spare", "postroom:letter", "stc")
  return true
end

return deleteLetters(6, function(at, source)
  markFormat()
  if source and parentAwaits(source) and revive(source, at + 1) then return end
  addRecord(at + 1)
  if source then dropSpare(source) end
end)
`,
);
