/**
 * Order by key. Jobs leave BullMQ's wait list in the order sent, and join their key's line as they do.
 * The first of a line, its head, may run, and stays head through retries and crashes. The others are
 * held back as delayed jobs, where dashboards show them. A line exists only while it has a head.
 */
export const keyOrder = `
local heads = queue .. "postroom:heads"
local function followers(key) return queue .. "postroom:line:" .. key end

-- False once an operator has deleted the job, or a plain Worker has finished it.
local function standsInLine(key, id)
  local job = call("HMGET", queue .. id, "postroom:key", "postroom:inLine", "finishedOn")
  if job[1] ~= key or not job[2] then return false end
  if job[3] then call("HDEL", queue .. id, "postroom:inLine") end
  return not job[3]
end

-- Makes the next job head and puts it at the front of the queue. Returns it, if there is one.
local function passTurn(key)
  local id
  repeat id = call("LPOP", followers(key)) until not id or standsInLine(key, id)
  if not id then
    call("HDEL", heads, key)
    return false
  end
  call("HSET", heads, key, id)
  if call("ZREM", queue .. "delayed", id) == 1 then
    pushWaiting("RPUSH", queue .. "wait", id)
    call("ZADD", queue .. "marker", 0, "0")
  end
  return id
end

local function liveHead(key, head)
  if not head or standsInLine(key, head) then return head end
  return passTurn(key)
end

-- Puts the job in line unless it is there, and says whether it is head.
local function takeTurn(key, id, inLine)
  local head = call("HGET", heads, key)
  if inLine and head == id then return true end
  head = liveHead(key, head)
  if not head then
    call("HSET", heads, key, id)
  elseif not inLine then
    call("RPUSH", followers(key), id)
  end
  call("HSET", queue .. id, "postroom:inLine", 1)
  return not head or head == id
end

local function leaveLine(key, id)
  call("HDEL", queue .. id, "postroom:inLine")
  if call("HGET", heads, key) == id then passTurn(key) end
end

-- Scores this large are 16 apart. They keep the order sent, for an operator who promotes them all.
local function holdBack(id)
  call("ZADD", queue .. "delayed", HELD_BACK + 16 * (tonumber(id) or 0), id)
end
`;
