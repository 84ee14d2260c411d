-- Remembers marks, all or none. docs/replay.md describes what is stored.
--
-- KEYS: the key for this attempt's update, then one for each mark.
-- ARGV: the caller's time, the margin, then the expiry of each mark.
-- Returns the key and the value of the update that the marks belong to.
local mine, now, margin = KEYS[1], tonumber(ARGV[1]), tonumber(ARGV[2])
local IN_FLIGHT = '1 '
local UNKNOWN = 'FORMAT an entry is of an unknown version; do all replicas run the same release?'

local first, state
local fresh = {}
for i = 2, #KEYS do
  local mark, expiry, key, value = redis.call('GET', KEYS[i])
  if mark then
    expiry, key = string.match(mark, '^1 (%d+) (%S+)$')
    if not key then return redis.error_reply(UNKNOWN) end
    value = redis.call('GET', key) -- It is gone if the update was released.
    if value and string.sub(value, 1, #IN_FLIGHT) ~= IN_FLIGHT then return redis.error_reply(UNKNOWN) end
  end
  -- Past its expiry, a finished mark is there only for callers with slower clocks.
  if not value or (value ~= IN_FLIGHT and tonumber(expiry) <= now) then
    fresh[#fresh + 1] = i
  elseif not first or (state == IN_FLIGHT and value ~= IN_FLIGHT) then
    first, state = key, value -- An outcome is better than a wait.
  end
end

-- A full server refuses only a script's first write, so nothing is left half done.
local longest = 0
for _, i in ipairs(fresh) do
  local life = tonumber(ARGV[i + 1]) - now + margin
  redis.call('SET', KEYS[i], '1 ' .. ARGV[i + 1] .. ' ' .. (first or mine), 'PX', life)
  longest = math.max(longest, life)
end

-- An update outlives all its marks: they must never take it for released.
if not first then
  first, state = mine, IN_FLIGHT
  redis.call('SET', first, state, 'PX', longest + 1000)
elseif #fresh > 0 and redis.call('PTTL', first) < longest + 1000 then
  redis.call('PEXPIRE', first, longest + 1000)
end
return {first, state}
