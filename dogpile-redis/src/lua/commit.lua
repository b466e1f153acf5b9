-- ARGV starts with the number of commits. Then for each. KEYS: entry, lock record.
-- ARGV: origin, fence, keep, may_be_quiet and channel in one; bytes. Empty bytes remove the entry.
-- Then any stamps. Returns 0, then 1 or 0 for each, and the stamps.

local function commit(entry, key, bytes, origin, fence, keep, may_be_quiet, channel)
  local lock = read('HMGET', key, 'fence', 'contended') or {}
  if lock[1] ~= fence then
    local repeated = bytes ~= '' and read('GETRANGE', entry, 0, REVISION_END) == string.sub(bytes, 1, REVISION_END + 1)
    return repeated and 1 or 0
  end
  if bytes == '' then
    redis.call('DEL', entry)
  else
    redis.call('SET', entry, bytes, 'PX', keep)
  end
  redis.call('DEL', key)
  if may_be_quiet == '0' or lock[2] then
    notify(channel, origin, entry)
  end
  return 1
end

local count, replies = tonumber(ARGV[1]), { 0 }
for i = 1, count do
  replies[i + 1] = commit(KEYS[2 * i - 1], KEYS[2 * i], ARGV[2 * i + 1], string.match(ARGV[2 * i], '^(%x+) (%x+) (%d+) (.)(.*)'))
end
return with_stamps(replies, 2 * count, 1 + 2 * count)
