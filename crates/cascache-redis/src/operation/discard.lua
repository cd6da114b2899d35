-- KEYS: keys that were found to hold something unusable.
-- ARGV: for each key the start of what it held, then the offset of the last byte to compare.
-- Removes each key that still starts that way or is not a string. Returns an empty list.

local last = ARGV[#ARGV]
for i, key in ipairs(KEYS) do
  local held = redis.pcall('GETRANGE', key, '0', last)
  if type(held) == 'table' and not string.find(held.err, 'WRONGTYPE', 1, true) then
    return held
  elseif type(held) == 'table' or held == ARGV[i] then
    redis.call('UNLINK', key)
  end
end
return {}
