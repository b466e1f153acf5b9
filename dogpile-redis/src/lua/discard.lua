-- KEYS: entry. ARGV: channel, origin, revision. The lock record stays.

if read('GETRANGE', KEYS[1], 0, REVISION_END) == ARGV[3] then
  redis.call('DEL', KEYS[1])
  notify(ARGV[1], ARGV[2], KEYS[1])
end
return 0
