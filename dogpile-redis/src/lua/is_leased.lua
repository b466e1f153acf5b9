-- KEYS: entry, lock record. It writes nothing, so it runs on a replica and on a full server too.
local lock = redis.pcall('HMGET', KEYS[2], 'lease', 'until')
if lock.err and not string.find(lock.err, 'WRONGTYPE', 1, true) then
  error(lock.err, 0)
end
return lock[1] and (tonumber(lock[2]) or 0) > now_ms() and 1 or 0
