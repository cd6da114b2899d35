-- KEYS: the keys to snapshot.
-- ARGV: what live fences start with (empty for any), then for each key a reservation frame and
--       its TTL in milliseconds.
-- Returns, for each key, its frame if that carries a live fence; else 1 when the reservation has
-- replaced whatever was there, or 0 when Redis is full.

local incarnation = ARGV[1]
local sub = string.sub
local fenced_kinds = { ['\1'] = true, ['\3'] = true, ['\4'] = true }

-- The reservation shows what the magic, the version and the key must be.
local function is_live(frame, reservation)
  return sub(frame, 1, 5) == sub(reservation, 1, 5)
    and fenced_kinds[sub(frame, 6, 6)]
    and sub(frame, 7, 6 + #incarnation) == incarnation
    and sub(frame, 23, #reservation) == sub(reservation, 23)
end

local results = {}
for i, key in ipairs(KEYS) do
  local reservation = ARGV[2 * i]
  local held = redis.pcall('SET', key, reservation, 'NX', 'GET', 'PX', ARGV[2 * i + 1])
  local created = not held
  if type(held) == 'table' then
    -- A full Redis refuses that even for a key that exists.
    held = redis.pcall('GET', key)
  end

  if created then
    results[i] = 1
  elseif type(held) == 'table' and not string.find(held.err, 'WRONGTYPE', 1, true) then
    return held
  elseif type(held) == 'string' and is_live(held, reservation) then
    results[i] = held
  else
    local set = redis.pcall('SET', key, reservation, 'PX', ARGV[2 * i + 1])
    if set.err and not string.find(set.err, 'OOM', 1, true) then
      return set
    end
    results[i] = set.err and 0 or 1
  end
end
return results
