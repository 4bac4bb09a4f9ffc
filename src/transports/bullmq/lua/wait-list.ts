/**
 * Where a waiting job goes, so that no version of BullMQ loses it around a pause.
 *
 * BullMQ 6 pauses a queue with a flag and goes on adding to "wait". BullMQ 4 and 5 also rename "wait" to "paused",
 * add to that, and resume by renaming it back over whatever "wait" holds. Nothing in Redis says which version
 * will resume, so:
 *
 * - If "paused" exists, jobs go there, and so does the content of "wait". Every version resumes from "paused".
 * - Otherwise jobs go to "wait", and a backup of that list is kept until the pause ends. If a resume has
 *   overwritten "wait", the next script puts its jobs back.
 */
export const waitList = `
local function majorVersion(version) return tonumber(string.match(version or "", "^bullmq:(%d+)")) or 0 end

-- BullMQ 4 wakes its workers with entries such as "0:0" in the wait list. They are not jobs.
local function isWakeUp(id) return id and string.sub(id, 1, 2) == "0:" end

local function backupOf(base) return base .. "postroom:v1:backup" end

local function restoreOverwritten(base)
  local backup, wait = backupOf(base), base .. "wait"
  local newest = call("LINDEX", backup, 0)
  -- A resume overwrites all of the list or none of it.
  if isWakeUp(newest) or not call("LPOS", wait, newest) then
    local listed = {}
    for _, list in ipairs({"wait", "paused", "active"}) do
      for _, id in ipairs(call("LRANGE", base .. list, 0, -1)) do listed[id] = true end
    end
    local function isLost(id)
      if listed[id] or call("EXISTS", base .. id) == 0 then return false end
      for _, set in ipairs({"completed", "failed", "delayed", "prioritized", "waiting-children"}) do
        if call("ZSCORE", base .. set, id) then return false end
      end
      return true
    end
    for _, id in ipairs(call("LRANGE", backup, 0, -1)) do
      if isLost(id) then
        listed[id] = true
        call("RPUSH", wait, id)
        call("ZADD", base .. "marker", 0, "0")
      end
    end
  end
  call("UNLINK", backup)
end

-- Moves the entries of the shorter list, and leaves all of them under the name "target".
local function joinLists(older, newer, target)
  local from, to, take, put = older, newer, "LEFT", "RIGHT"
  if call("LLEN", older) > call("LLEN", newer) then from, to, take, put = newer, older, "RIGHT", "LEFT" end
  while call("LMOVE", from, to, take, put) do end
  if to ~= target then call("RENAME", to, target) end
end

local function chooseList(base)
  local wait, renamed, backup = base .. "wait", base .. "paused", backupOf(base)
  local paused, version = unpack(call("HMGET", base .. "meta", "paused", "version"))
  if not paused and call("EXISTS", renamed, backup) == 0 then return {key = wait} end

  local hasRenamed, oldest = call("EXISTS", renamed) == 1, call("LINDEX", backup, -1)
  if oldest then
    if paused and not hasRenamed and oldest == call("LINDEX", wait, -1) then
      return {key = wait, backup = backup, paused = true}
    end
    restoreOverwritten(base)
  end
  if hasRenamed then joinLists(renamed, wait, paused and renamed or wait) end
  if not paused then return {key = wait} end
  if hasRenamed or majorVersion(version) < 6 and call("EXISTS", wait) == 0 then
    return {key = renamed, paused = true}
  end
  call("COPY", wait, backup)
  return {key = wait, backup = backup, paused = true}
end

-- By the queue's base, and by the name of either of its lists.
local chosenLists = {}
local function waitList(base)
  if not chosenLists[base] then
    local list = chooseList(base)
    chosenLists[base], chosenLists[base .. "wait"], chosenLists[base .. "paused"] = list, list, list
  end
  return chosenLists[base]
end

-- Takes the arguments of LPUSH or RPUSH on either list of any queue: a flow's parent may be in another.
local function pushWaiting(command, key, id)
  local list = chosenLists[key] or waitList(string.match(key, "^.*:"))
  call(command, list.key, id)
  if list.backup then call(command, list.backup, id) end
end
`;
