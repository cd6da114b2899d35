-- KEYS: the keys whose fences are to last longer.
-- ARGV: for each key, the fence that it must have (empty for any) and a TTL in milliseconds.
-- Returns, for each key, 1 if it passed and 0 if not.

local passed = {}
for i, key in ipairs(KEYS) do
  local fence = ARGV[2 * i - 1]
  if fence == '' or redis.pcall('GETRANGE', key, '6', '21') == fence then
    redis.call('PEXPIRE', key, ARGV[2 * i], 'GT')
    passed[i] = 1
  else
    passed[i] = 0
  end
end
return passed
