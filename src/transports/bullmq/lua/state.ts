import { bareScript, formatCheck } from "./script.js";

/** The format version of the two keys of a space. */
const STATE_FORMAT = 1;

/** Each write removes this many expired entries at most, and one more for each change that it carries. */
const PRUNED_EACH_CALL = 1000;

/**
 * A space is a hash of values and a sorted set of their expiry times. Names and values arrive as JSON strings,
 * so no name is the field "format", and the empty string is free to mean "absent".
 */
const opening = `
local call, values, expiries = redis.call, KEYS[1], KEYS[2]
local format = tonumber(call("HGET", values, "format"))
${formatCheck(STATE_FORMAT, "values")}
local time = call("TIME")
local now = time[1] * 1000 + math.floor(time[2] / 1000)
`;

/**
 * Arguments for each change: its name, the expected value, the new value, and the ttl (empty for a read).
 * Reply: the time, and then for each change whether it wrote, and the value afterwards.
 */
export const SWAP_STATE = bareScript(
  opening,
  `
local function prune()
  local expired = call("ZRANGEBYSCORE", expiries, "-inf", now, "LIMIT", 0, ${PRUNED_EACH_CALL} + math.floor(#ARGV / 4))
  for _, name in ipairs(expired) do call("HDEL", values, name) end
  if #expired > 0 then call("ZREMRANGEBYRANK", expiries, 0, #expired - 1) end
end

local reply, wrote = {now}, false
for at = 2, #ARGV, 4 do
  local name, expected, value, ttl = ARGV[at], ARGV[at + 1], ARGV[at + 2], tonumber(ARGV[at + 3])
  local expiry = tonumber(call("ZSCORE", expiries, name))
  local current = expiry and expiry > now and call("HGET", values, name) or ""
  local writes = ttl and current == expected
  if writes then
    -- The removal comes first because a full Redis then lets the script go on, and workers need their throttles.
    call("ZREM", expiries, name)
    if value == "" then
      call("HDEL", values, name)
    else
      call("HSET", values, name, value)
      call("ZADD", expiries, now + ttl, name)
    end
    current, wrote = value, true
  end
  reply[#reply + 1] = writes and 1 or 0
  reply[#reply + 1] = current
end

if wrote then
  prune()
  -- A space that nobody writes to any more goes as a whole, with its last entry.
  local last = tonumber(call("ZRANGE", expiries, -1, -1, "WITHSCORES")[2])
  if last then
    call("HSET", values, "format", ${STATE_FORMAT})
    call("PEXPIREAT", values, last)
    call("PEXPIREAT", expiries, last)
  else
    call("DEL", values)
  end
end
return reply
`,
);

/** Reply: a name and a value for each entry. */
export const LIST_STATE = bareScript(
  opening,
  `
local entries = {}
for _, name in ipairs(call("ZRANGEBYSCORE", expiries, now + 1, "+inf")) do
  local value = call("HGET", values, name)
  if value then entries[#entries + 1] = {name, value} end
end
return entries
`,
);
