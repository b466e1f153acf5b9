-- Writes and invalidations. ARGV starts with a deadline and the origin.
-- Then for each change. KEYS: key, lock record. ARGV: channel, kind, bytes, keep.

local STORE, EXPIRE = '1', '2'
local HEADER_LEN, EXPIRED_AT = 43, 3

-- A write that sat in the network until after its sender gave up must not undo a later one.
if now_ms() > tonumber(ARGV[1]) then
  return redis.error_reply('LATE the write reached Redis after its deadline')
end

for i = 0, #KEYS / 2 - 1 do
  local key, lock = KEYS[2 * i + 1], KEYS[2 * i + 2]
  local channel, kind, bytes, keep = unpack(ARGV, 4 * i + 3, 4 * i + 6)
  if kind == STORE then
    redis.call('SET', key, bytes, 'PX', keep)
    redis.call('DEL', lock)
  else
    -- First, because a full Redis lets a script go on once it has deleted.
    redis.call('DEL', lock)
    local header = kind == EXPIRE and read('GETRANGE', key, 0, HEADER_LEN - 1) or ''
    if #header == HEADER_LEN and string.sub(header, 1, #MAGIC) == MAGIC then
      redis.call('SETRANGE', key, EXPIRED_AT, '\1')
    elseif is_stamp(header) and tonumber(string.sub(header, -4), 16) < 0xffff then
      redis.call('SETRANGE', key, 12, string.format('%04x', tonumber(string.sub(header, -4), 16) + 1))
    else
      redis.call('DEL', key)
    end
  end
  notify(channel, ARGV[2], key)
end
return 0
