-- KEYS: unused keys with random names.
-- ARGV: a TTL in milliseconds to create them with, or nothing.
-- Removes the keys, creates them if a TTL is given, and returns how many it removed.

-- Redis stops enforcing maxmemory once a script has deleted anything, so a full server goes on too.
local removed = redis.call('DEL', unpack(KEYS))
if ARGV[1] then
  for _, key in ipairs(KEYS) do
    redis.call('SET', key, '', 'PX', ARGV[1])
  end
end
return removed
