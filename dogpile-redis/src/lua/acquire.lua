-- For each claim. KEYS: entry, lock record.
-- ARGV: token, lock, keep, wait, has_stale, new_fence, check_seen, seen.
-- Returns four items for each: the outcome, the fence, the time to retry, and the failures.

local WON, HELD, CHANGED, REPAIRED = 1, 2, 3, 4
local now = now_ms()

local function acquire(entry, key, token, lock_ms, keep, wait, has_stale, new_fence, check_seen, seen)
  if check_seen == '1' then
    local revision = read('GETRANGE', entry, 0, REVISION_END)
    if not revision then
      return REPAIRED
    elseif revision ~= seen then
      return CHANGED
    end
  end

  local lock = read_lock(key)
  if lock.lease == token and lock.fence then
    return WON, lock.fence
  elseif lock.contended and redis.call('HEXISTS', key, 'abandoned:' .. token) == 1 then
    return CHANGED
  end

  local free_at = has_stale == '1' and lock.paused or 0
  if lock.lease then
    free_at = math.max(free_at, math.min(lock.expires, lock.began + wait))
    if not lock.contended then
      redis.call('HSET', key, 'contended', 1)
    end
  end
  -- A lease from the future means that the clock was set back, and would hold the key too long.
  if free_at > now and lock.began <= now then
    return HELD, lock.fence, free_at - now, lock.failures
  end

  local fence = new_fence == '0' and lock.fence or token
  redis.call('HSET', key, 'fence', fence, 'lease', token, 'began', now, 'until', now + lock_ms)
  keep_at_least(key, keep)
  return WON, fence
end

local replies = {}
for i = 0, #KEYS / 2 - 1 do
  local reply = { acquire(KEYS[2 * i + 1], KEYS[2 * i + 2], unpack(ARGV, 8 * i + 1, 8 * i + 8)) }
  for j = 1, 4 do
    replies[4 * i + j] = reply[j] or 0
  end
end
return replies
