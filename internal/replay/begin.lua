-- Remembers marks, all or none. docs/state.md describes what is stored.
--
-- KEYS: the key for this attempt's update, then one for each mark.
-- ARGV: the caller's time, the margin, then for each mark its expiry, and 1 if it is shared.
-- Returns the key and the value of the update that the marks belong to, or nothing if
-- only shared marks are known.
local mine, now, margin = KEYS[1], tonumber(ARGV[1]), tonumber(ARGV[2])
local IN_FLIGHT = '1 '
local UNKNOWN = 'FORMAT an entry is of an unknown version; do all replicas run the same release?'

local first, state, kin
local writes = {}
for i = 2, #KEYS do
  local mark = {key = KEYS[i], expiry = ARGV[2 * i - 1], shared = ARGV[2 * i] == '1'}
  local stored, expiry, key, value = redis.call('GET', mark.key)
  if stored then
    expiry, key = string.match(stored, '^1 (%d+) (%S+)$')
    if not key then return redis.error_reply(UNKNOWN) end
    value = redis.call('GET', key) -- It is gone if the update was released.
    if value and string.sub(value, 1, #IN_FLIGHT) ~= IN_FLIGHT then return redis.error_reply(UNKNOWN) end
  end
  -- Past its expiry, a finished mark is there only for callers with slower clocks.
  if not value or (value ~= IN_FLIGHT and tonumber(expiry) <= now) then
    writes[#writes + 1] = mark
  elseif mark.shared and key ~= mine then
    kin = kin or key
    if tonumber(mark.expiry) > tonumber(expiry) then
      mark.update = key
      writes[#writes + 1] = mark
    end
  elseif not first or (state == IN_FLIGHT and value ~= IN_FLIGHT) then
    first, state = key, value -- An outcome is better than a wait.
  end
end

-- A full server refuses only a script's first write, so nothing is left half done.
local ambiguous = kin and not first
if not first and not kin then
  first, state = mine, IN_FLIGHT
  redis.call('SET', mine, IN_FLIGHT, 'PX', 1000)
end
for _, mark in ipairs(writes) do
  if mark.shared or not ambiguous then
    local update, life = mark.update or first or kin, tonumber(mark.expiry) - now + margin
    redis.call('SET', mark.key, '1 ' .. mark.expiry .. ' ' .. update, 'PX', life)
    -- An update outlives all its marks: they must never take it for released.
    if redis.call('PTTL', update) < life + 1000 then redis.call('PEXPIRE', update, life + 1000) end
  end
end
if ambiguous then return {} end
return {first, state}
