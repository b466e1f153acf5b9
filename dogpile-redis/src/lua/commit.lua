-- For each commit. KEYS: entry, lock record. ARGV: channel, origin, fence, bytes, keep.
-- Empty bytes remove the entry. Returns 1 or 0 for each.

local function commit(entry, key, channel, origin, fence, bytes, keep)
  if read('HGET', key, 'fence') ~= fence then
    local repeated = bytes ~= '' and read('GETRANGE', entry, 0, REVISION_END) == string.sub(bytes, 1, REVISION_END + 1)
    return repeated and 1 or 0
  end
  if bytes == '' then
    redis.call('DEL', entry)
  else
    redis.call('SET', entry, bytes, 'PX', keep)
  end
  redis.call('DEL', key)
  notify(channel, origin, entry)
  return 1
end

local replies = {}
for i = 0, #KEYS / 2 - 1 do
  replies[i + 1] = commit(KEYS[2 * i + 1], KEYS[2 * i + 2], unpack(ARGV, 5 * i + 1, 5 * i + 5))
end
return replies
