-- KEYS: entry, lock record, scratch. ARGV: channel, origin, amount.
-- Returns an outcome, and after ADDED the new value. The one script that is not idempotent.

local ADDED, NO_COUNTER, OVERFLOW = 1, 2, 3
local HEADER_LEN, COUNTER_LEN, ENCODING_AT, COUNTER = 43, 20, 4, 4

local entry = read('GET', KEYS[1]) or ''
local digits = string.match(string.sub(entry, -COUNTER_LEN), '^ *(-?%d+)$')
if #entry < HEADER_LEN + COUNTER_LEN or string.sub(entry, 1, #MAGIC) ~= MAGIC
  or string.byte(entry, ENCODING_AT + 1) ~= COUNTER or not digits then
  return { NO_COUNTER }
end

-- Lua's numbers have 53 bits, so Redis does the sum.
redis.call('SET', KEYS[3], digits)
local added = redis.pcall('INCRBY', KEYS[3], ARGV[3])
digits = redis.call('GET', KEYS[3])
redis.call('DEL', KEYS[3])
if type(added) == 'table' then
  return string.find(added.err, 'overflow', 1, true) and { OVERFLOW } or added
end

redis.call('SETRANGE', KEYS[1], #entry - COUNTER_LEN, string.rep(' ', COUNTER_LEN - #digits) .. digits)
redis.call('DEL', KEYS[2])
notify(ARGV[1], ARGV[2], KEYS[1])
return { ADDED, digits }
