-- For each commit. KEYS: entry, lock record. ARGV: channel, origin, fence, bytes, keep,
-- may_be_quiet. Empty bytes remove the entry. Returns 1 or 0 for each.

local function commit(entry, key, channel, origin, fence, bytes, keep, may_be_quiet)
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

local replies = {}
for i = 0, #KEYS / 2 - 1 do
  replies[i + 1] = commit(KEYS[2 * i + 1], KEYS[2 * i + 2], unpack(ARGV, 6 * i + 1, 6 * i + 6))
end
return replies
