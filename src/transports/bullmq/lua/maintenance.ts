import { keyOrder } from "./key-order.js";
import { script } from "./script.js";
import * as stock from "./stock.js";

/**
 * A lock that ran out, say while Redis was unreachable, is taken again if nobody has touched the job since.
 */
export const locks = `
local function holdsLock(claim, lease)
  local job = queue .. claim.id
  local token = call("GET", job .. ":lock")
  if token then return token == claim.token end
  local found = call("HMGET", job, "ats", "timestamp")
  if found[1] ~= claim.starts or found[2] ~= claim.timestamp then return false end
  if not call("LPOS", queue .. "active", claim.id) then return false end
  call("SET", job .. ":lock", claim.token, "PX", lease)
  return true
end
`;

/**
 * Renews a worker's locks, frees the jobs of dead workers, and moves on lines whose head is gone.
 *
 * Arguments: lease, milliseconds between calls, the cursor from the last call, and the locks.
 * Reply: the positions of the locks that are lost, the next cursor, and whether the queue is paused.
 */
export const MAINTENANCE = script(
  stock.moveStalledJobsToWait,
  keyOrder,
  locks,
  `
local lease, interval, lost = ARGV[2], ARGV[3], {}
goOnWhenFull()

for i, claim in ipairs(cjson.decode(ARGV[5])) do
  if holdsLock(claim, lease) then
    call("PEXPIRE", queue .. claim.id .. ":lock", lease)
  else
    lost[#lost + 1] = i - 1
  end
end

-- No count of stalls fails a job: the worker decides what a crash means.
-- The check reads every active job, so it runs less often while thousands are parked.
local active = call("LLEN", queue .. "active")
if active > 0 then
  moveStalledJobsToWait(queue, {math.huge, queue, now, interval * math.min(math.ceil(active / 1000), 5)})
end

local cursor, lines = unpack(call("HSCAN", heads, ARGV[4], "COUNT", 1000))
for i = 1, #lines, 2 do liveHead(lines[i], lines[i + 1]) end

call("ZREMRANGEBYSCORE", retrying, "-inf", now - 60000)
return {lost, cursor, call("HEXISTS", queue .. "meta", "paused")}
`,
);
