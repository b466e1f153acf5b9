-- For each group. KEYS: stamp. ARGV: a new stamp, keep. Returns 0, then each group's stamp.

local replies = { 0 }
for i, key in ipairs(KEYS) do
  local stamp, keep = read('GET', key), ARGV[2 * i]
  if stamp and is_stamp(stamp) then
    keep_at_least(key, keep)
  else
    stamp = ARGV[2 * i - 1]
    redis.call('SET', key, stamp, 'PX', keep)
  end
  replies[i + 1] = stamp
end
return replies
