-- Uses the commands that a load needs. KEYS: an entry, its lock record, any more. ARGV: a mark, keep.
-- Removes all keys, and returns how many there were. Then leaves the mark, unless that is empty.
local entry, lock, mark, keep = KEYS[1], KEYS[2], ARGV[1], ARGV[2]

-- First, because a full Redis lets a script go on once it has deleted.
local removed = redis.call('DEL', unpack(KEYS))
if mark ~= '' then
  read('GET', entry)
  read('GETRANGE', entry, 0, REVISION_END)
  read_lock(lock)
  keep_at_least(lock, keep)
  redis.call('HSET', lock, 'began', now_ms())
  redis.call('DEL', lock)
  for _, key in ipairs(KEYS) do
    if key ~= lock then
      redis.call('SET', key, mark, 'PX', keep)
    end
  end
end
return removed
