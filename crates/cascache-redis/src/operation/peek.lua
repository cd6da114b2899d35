-- KEYS: the keys whose fences are wanted.
-- Returns, for each, its frame at least to the end of the key that it names,
-- or nil if it holds no frame.

local headers = {}
for i, key in ipairs(KEYS) do
  local header = redis.pcall('GETRANGE', key, '0', 23 + #key)
  if type(header) == 'string' then
    headers[i] = string.sub(header, 1, 4) == 'CASC' and header
  elseif string.find(header.err, 'WRONGTYPE', 1, true) then
    headers[i] = false
  else
    return header
  end
end
return headers
