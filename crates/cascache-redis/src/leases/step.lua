#!lua flags=allow-oom
-- KEYS: the namespace's lease state.
-- ARGV: 1 the channel; 2 the lease length; 3 a token for a new epoch; 4 how many of its first
--       bytes name the server's incarnation; 5 an epoch that is known to be dead, or nothing;
--       6 the action, and then its arguments:
--         renew   member, applied epoch, applied sequence   returns the later entries, if it can
--         silent  the same                                  the same, but publishes nothing
--         append  entry                                     returns now, end of quiet, members
--         roster                                            returns the same
--         resign  member
-- Returns {0, epoch, head, ...}, or {1, an epoch of another incarnation}, or {2, the length that
-- is in force}, or {3, the limit on members}. Times are in microseconds.
--
-- The state is a hash of `state`, `members` and one field for each log entry, by sequence. It is
-- bounded, so it may be written at maxmemory: invalidations must go on working there.

local MAX_MEMBERS, MAX_ENTRIES, MAX_LOG_BYTES = 4096, 1024, 1024 * 1024
local IDLE_MILLIS = '86400000'
local STATE, STATE_LEN = '>c16I8I8I8I8I8', 56
local RECORD, RECORD_LEN = '>c8I8I8', 24 -- id, applied sequence, expiry

local key, channel, wanted_length = KEYS[1], ARGV[1], tonumber(ARGV[2])
local offered, checked, dead_epoch, action = ARGV[3], tonumber(ARGV[4]), ARGV[5], ARGV[6]
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]

-- The log holds the entries after `tail`, up to `head`.
local epoch, length, quiet_until, head, tail, log_bytes, members

local function save(...)
  local state = struct.pack(STATE, epoch, length, quiet_until, head, tail, log_bytes)
  redis.call('HSET', key, 'state', state, ...)
  redis.call('PEXPIRE', key, IDLE_MILLIS)
end

-- Nothing depends on a push, so an ACL that forbids them only slows things down.
local function publish(message)
  redis.pcall('PUBLISH', channel, message)
end

local function start_epoch()
  epoch, length, quiet_until = offered, wanted_length, now + wanted_length
  head, tail, log_bytes, members = 0, 0, 0, ''
  redis.call('DEL', key)
  save('members', members)
  publish('C')
end

local function running_members()
  local running = {}
  for at = 1, #members, RECORD_LEN do
    local _, _, expiry = struct.unpack(RECORD, members, at)
    if expiry > now then
      running[#running + 1] = string.sub(members, at, at + RECORD_LEN - 1)
    end
  end
  return table.concat(running)
end

-- Takes a member out of the list, and returns the sequence that it had applied.
local function remove_member(id)
  local at = string.find(members, id, 1, true)
  while at and at % RECORD_LEN ~= 1 do
    at = string.find(members, id, at + 1, true)
  end
  if at then
    local _, applied = struct.unpack(RECORD, members, at)
    members = string.sub(members, 1, at - 1) .. string.sub(members, at + RECORD_LEN)
    return applied
  end
end

local function field(sequence)
  return string.format('%d', sequence)
end

local held = redis.pcall('HMGET', key, 'state', 'members')
if held.err and not string.find(held.err, 'WRONGTYPE', 1, true) then
  return held
elseif held[1] and held[2] and #held[1] == STATE_LEN and #held[2] % RECORD_LEN == 0 then
  epoch, length, quiet_until, head, tail, log_bytes = struct.unpack(STATE, held[1])
  members = held[2]
end

if not epoch or epoch == dead_epoch or tail > head or head - tail > MAX_ENTRIES then
  start_epoch()
elseif string.sub(epoch, 1, checked) ~= string.sub(offered, 1, checked) then
  return { 1, epoch }
elseif length ~= wanted_length then
  if quiet_until > now or running_members() ~= '' then
    return { 2, length }
  end
  length = wanted_length
  save()
end

if action == 'renew' or action == 'silent' then
  local id, reported = ARGV[7], ARGV[8] == epoch and tonumber(ARGV[9])
  if reported and reported > head then
    -- The member has seen entries that are not here, so the state has been rolled back.
    start_epoch()
    reported = false
  end
  local before = remove_member(id)
  if not before then
    members = running_members()
    if #members >= MAX_MEMBERS * RECORD_LEN then
      return { 3, MAX_MEMBERS }
    end
  end
  local applied = math.max(before or 0, reported or 0)
  save('members', members .. struct.pack(RECORD, id, applied, now + length))
  if action == 'renew' and applied > (before or 0) then
    publish('A' .. epoch .. struct.pack('>I8', applied) .. id)
  end

  if not reported or reported < tail then
    return { 0, epoch, head }
  end
  local fields = {}
  for sequence = reported + 1, head do
    fields[#fields + 1] = field(sequence)
  end
  return { 0, epoch, head, #fields > 0 and redis.call('HMGET', key, unpack(fields)) or {} }
elseif action == 'resign' then
  if remove_member(ARGV[7]) then
    save('members', members)
    publish('C')
  end
  return { 0, epoch, head }
elseif action == 'append' then
  local entry = ARGV[7]
  head, log_bytes = head + 1, log_bytes + #entry
  while tail + 1 < head and (head - tail > MAX_ENTRIES or log_bytes > MAX_LOG_BYTES) do
    tail = tail + 1
    log_bytes = math.max(0, log_bytes - redis.call('HSTRLEN', key, field(tail)))
    redis.call('HDEL', key, field(tail))
  end
  save(field(head), entry)
  publish('E' .. epoch .. struct.pack('>I8', head) .. entry)
end
return { 0, epoch, head, now, quiet_until, members }
