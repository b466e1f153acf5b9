-- For each holder. KEYS: lock record. ARGV: token, lock, keep.
-- One more key may come first, for a proxy to go by.
local now = now_ms()
local replies = {}
for i = 1, #ARGV / 3 do
  local key = KEYS[#KEYS - #ARGV / 3 + i]
  local token, lock_ms, keep = unpack(ARGV, 3 * i - 2, 3 * i)
  local lock = read_lock(key)
  -- A loader that was taken over still keeps the fence alive.
  keep_at_least(key, keep)
  if lock.lease == token then
    redis.call('HSET', key, 'until', now + lock_ms)
  end
  replies[i] = 0
end
return replies
