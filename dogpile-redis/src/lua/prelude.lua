-- Stands before every script. No script has a `#!lua` line: Redis 6.2 does not know it, and
-- without it a script that only deletes still runs when Redis is out of memory.
-- Every array that a script returns starts with an integer, or fred might take it for a notice.

local function now_ms()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

-- Runs a read. If the key has the wrong type, removes it and returns nil.
local function read(command, key, ...)
  local reply = redis.pcall(command, key, ...)
  if type(reply) ~= 'table' or not reply.err then
    return reply
  end
  if not string.find(reply.err, 'WRONGTYPE', 1, true) then
    error(reply.err, 0)
  end
  redis.call('DEL', key)
end

local function read_lock(key)
  local f = read('HMGET', key, 'fence', 'lease', 'began', 'until', 'paused', 'failures', 'contended') or {}
  return {
    fence = f[1] and string.find(f[1], '^%x+$') and #f[1] == 16 and f[1],
    lease = f[2],
    began = tonumber(f[3]) or 0,
    expires = tonumber(f[4]) or 0,
    paused = tonumber(f[5]) or 0,
    failures = tonumber(f[6]) or 0,
    contended = f[7],
  }
end

local function is_stamp(text)
  return #text == 16 and string.find(text, '^%x+$')
end

local function keep_at_least(key, ms)
  if redis.call('PTTL', key) < tonumber(ms) then
    redis.call('PEXPIRE', key, ms)
  end
end

-- Adds a stamp to the replies for each key after the first `keys`. After the first `arguments`, each
-- has two: a new stamp, and keep. Call it last: once a script has written, a full Redis lets it go on.
local function with_stamps(replies, keys, arguments)
  for i = 1, #KEYS - keys do
    local key, new, keep = KEYS[keys + i], ARGV[arguments + 2 * i - 1], ARGV[arguments + 2 * i]
    local stamp = read('GET', key)
    if stamp and is_stamp(stamp) then
      keep_at_least(key, keep)
    else
      stamp = new
      redis.call('SET', key, stamp, 'PX', keep)
    end
    replies[#replies + 1] = stamp
  end
  return replies
end

-- A notice that cannot be sent from here must not fail the writes before it. It goes to the client.
local unsent = {}
local function notify(channel, origin, key)
  if channel == '' or type(redis.pcall('PUBLISH', channel, origin .. key)) == 'table' then
    unsent[#unsent + 1] = origin .. key
  end
end

local REVISION_END = 12
local MAGIC = '\1dp'

-- The script itself is the body of this function.
local function script()
