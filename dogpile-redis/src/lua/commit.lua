-- ARGV starts with the number of commits. Then for each. KEYS: entry, lock record, any staged entry.
-- ARGV: origin, fence, keep, is_staged, may_be_quiet and channel in one; bytes. Empty bytes remove
-- the entry, and those of a staged one are only its revision. Then any stamps.
-- Returns 0, an outcome for each, and the stamps. NOT_RENAMED leaves the lock record for another try.

local REFUSED, DONE, NOT_RENAMED = 0, 1, 2

local function commit(entry, key, staged, bytes, origin, fence, keep, may_be_quiet, channel)
  local lock = read('HMGET', key, 'fence', 'contended') or {}
  if lock[1] ~= fence then
    local repeated = bytes ~= '' and read('GETRANGE', entry, 0, REVISION_END) == string.sub(bytes, 1, REVISION_END + 1)
    return repeated and DONE or REFUSED
  end
  if bytes == '' then
    redis.call('DEL', entry)
  elseif not staged then
    redis.call('SET', entry, bytes, 'PX', keep)
  elseif redis.pcall('RENAME', staged, entry).err then
    return NOT_RENAMED
  else
    redis.call('PEXPIRE', entry, keep)
  end
  redis.call('DEL', key)
  if may_be_quiet == '0' or lock[2] then
    notify(channel, origin, entry)
  end
  return DONE
end

local count, keys, replies, leftovers = tonumber(ARGV[1]), 0, { 0 }, {}
for i = 1, count do
  local origin, fence, keep, is_staged, may_be_quiet, channel = string.match(ARGV[2 * i], '^(%x+) (%x+) (%d+) (.)(.)(.*)')
  local staged = is_staged == '1' and KEYS[keys + 3]
  replies[i + 1] = commit(KEYS[keys + 1], KEYS[keys + 2], staged, ARGV[2 * i + 1], origin, fence, keep, may_be_quiet, channel)
  keys = keys + (staged and 3 or 2)
  leftovers[#leftovers + 1] = staged or nil
end
if #leftovers > 0 then
  redis.call('DEL', unpack(leftovers))
end
return with_stamps(replies, keys, 1 + 2 * count)
