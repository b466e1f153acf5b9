-- ARGV starts with the number of claims. Then for each. KEYS: entry, lock record.
-- ARGV: token, lock, keep, wait, has_stale, new_fence, check_seen and seen in one, since each
-- argument costs the client more than taking it apart costs here. Then any stamps.
-- Returns 0, an answer for each, and the stamps. A bare WON means that the token is the fence.

local WON, HELD, CHANGED, REPAIRED = 1, 2, 3, 4
local now = now_ms()

-- Redis is slow to turn a number into text, and most claims have the same two.
local times = {}
local function after(ms)
  times[ms] = times[ms] or string.format('%.0f', now + ms)
  return times[ms]
end

local function take(key, fence, token, lock_ms)
  redis.call('HSET', key, 'fence', fence, 'lease', token, 'began', after(0), 'until', after(lock_ms))
end

local function acquire(entry, key, token, lock_ms, keep, wait, has_stale, new_fence, check_seen, seen)
  if check_seen == '1' then
    local revision = read('GETRANGE', entry, 0, REVISION_END)
    if not revision then
      return REPAIRED
    elseif revision ~= seen then
      return CHANGED
    end
  end

  if redis.call('PTTL', key) == -2 then
    take(key, token, token, lock_ms)
    redis.call('PEXPIRE', key, keep)
    return WON
  end

  local lock = read_lock(key)
  if lock.lease == token and lock.fence then
    return { WON, lock.fence }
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
    return { HELD, lock.fence or 0, free_at - now, lock.failures }
  end

  local fence = new_fence == '0' and lock.fence or token
  take(key, fence, token, lock_ms)
  keep_at_least(key, keep)
  return { WON, fence }
end

local count, replies = tonumber(ARGV[1]), { 0 }
for i = 1, count do
  replies[i + 1] = acquire(KEYS[2 * i - 1], KEYS[2 * i], string.match(ARGV[i + 1], '^(%x+) (%d+) (%d+) (%d+) (.)(.)(.)(.*)'))
end
return with_stamps(replies, 2 * count, 1 + count)
