-- KEYS: for each write, its key and then the other keys whose fences it requires.
-- ARGV: for each write, the fence that its key must have (empty for any), the required fences
--       joined, the value, and the TTL in milliseconds (0 for a value that is too large to send).
-- Returns, for each write, 0 if a fence has moved, 1 if it was stored, 2 if it was rejected.

local function has_fence(key, fence)
  local held = redis.pcall('GETRANGE', key, '6', '21')
  if type(held) == 'table' and not string.find(held.err, 'WRONGTYPE', 1, true) then
    error(held)
  end
  return held == fence
end

-- Redis stops enforcing maxmemory once a script has changed anything, so one refusal stands for
-- all the writes after it.
local full = false
local outcomes = {}
local at = 1
for i = 1, #ARGV / 4 do
  local fence, required, value, ttl = ARGV[4 * i - 3], ARGV[4 * i - 2], ARGV[4 * i - 1], ARGV[4 * i]
  local key, others = KEYS[at], #required / 16

  local current = fence == '' or has_fence(key, fence)
  for j = 1, others do
    current = current and has_fence(KEYS[at + j], string.sub(required, 16 * j - 15, 16 * j))
  end

  if current and not full and ttl ~= '0' then
    local set = redis.pcall('SET', key, value, 'PX', ttl)
    if set.err and not string.find(set.err, 'OOM', 1, true) then
      return set
    end
    full = set.err ~= nil
  end

  if not current then
    outcomes[i] = 0
  elseif full or ttl == '0' then
    redis.call('DEL', key)
    outcomes[i] = 2
  else
    for j = 1, others do
      redis.call('PEXPIRE', KEYS[at + j], ttl, 'GT')
    end
    outcomes[i] = 1
  end
  at = at + 1 + others
end
return outcomes
