-- For each release. KEYS: entry, lock record. ARGV: channel, origin, token, keep, failed, pause.

local now = now_ms()

local function release(entry, key, channel, origin, token, keep, failed, pause)
  local lock = read_lock(key)
  if lock.lease ~= token then
    if failed == '0' then
      -- The claim may be behind this release, on another connection.
      -- A full Redis refuses this, which must not stop the other releases.
      redis.pcall('HSET', key, 'abandoned:' .. token, 1, 'contended', 1)
      keep_at_least(key, keep)
    elseif lock.fence then
      -- Or loads that keep displacing one another would hold waiters off for ever.
      redis.pcall('HSET', key, 'failures', lock.failures + 1)
    end
    return
  end
  if not lock.contended and pause == '0' and (failed == '1' or lock.paused <= now) then
    redis.call('DEL', key)
    return
  end
  redis.call('HDEL', key, 'lease')
  if failed == '1' then
    redis.call('HSET', key, 'failures', lock.failures + 1, 'paused', now + pause)
    keep_at_least(key, pause)
  end
  if lock.contended then
    notify(channel, origin, entry)
  end
end

local replies = {}
for i = 0, #KEYS / 2 - 1 do
  release(KEYS[2 * i + 1], KEYS[2 * i + 2], unpack(ARGV, 6 * i + 1, 6 * i + 6))
  replies[i + 1] = 0
end
return replies
