-- Remembers marks, all or none. doc.go describes what is stored.
--
-- KEYS: the key for this attempt's update, the one that voids it, then one for each mark.
-- ARGV: the caller's time, the margin, then for each mark its expiry, and 1 if it is shared.
-- Returns the key and the value of the update that the marks belong to, or nothing if
-- only shared marks are known. It fails with LOST or FORGOTTEN if it cannot tell.
local mine, now, margin = KEYS[1], tonumber(ARGV[1]), tonumber(ARGV[2])
local IN_FLIGHT = '1 '

-- A script that stalled can run after its sender has given up.
if redis.call('GET', KEYS[2]) then return redis.error_reply('VOID the attempt was given up') end

local first, state, kin, doubt
local writes, longest = {}, 0
for i = 3, #KEYS do
  local mark = {key = KEYS[i], expiry = ARGV[2 * i - 3], shared = ARGV[2 * i - 2] == '1'}
  mark.life = tonumber(mark.expiry) - now + margin
  mark.second = mark.expiry % 1000 == 0 and mark.expiry / 1000 -- A local mark has none.
  longest = math.max(longest, mark.life)
  local stored, expiry, key, value = redis.call('GET', mark.key)
  if stored then
    expiry, key = string.match(stored, '^1 (%d+) (%S+)$')
    if not key then return redis.error_reply(UNKNOWN) end
    value = redis.call('GET', key) -- It is gone if the update was released.
    if value and string.sub(value, 1, #IN_FLIGHT) ~= IN_FLIGHT then return redis.error_reply(UNKNOWN) end
  end
  -- Past its expiry, a finished mark is there only for callers with slower clocks.
  if not value or (value ~= IN_FLIGHT and tonumber(expiry) <= now and redis.call('PTTL', mark.key) <= margin) then
    local suspect = mark.second and not (key and redis.call('GET', key .. ':void'))
    if suspect and find(mark.second, mark.key) then
      doubt = 'LOST the mark has expired early'
    elseif suspect and isForgotten(mark.second) then
      doubt = doubt or 'FORGOTTEN the marks of that second are gone'
    else
      writes[#writes + 1] = mark
    end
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
  if doubt then return redis.error_reply(doubt) end
  first, state = mine, IN_FLIGHT
  redis.call('SET', mine, IN_FLIGHT, 'PX', longest + 1000)
elseif first == mine then
  -- The script was sent again. WAIT covers the first run only if this one writes too.
  redis.call('PEXPIRE', mine, redis.call('PTTL', mine) + 1)
end
for _, mark in ipairs(writes) do
  if mark.shared or not ambiguous then
    local update, life = mark.update or first or kin, mark.life
    redis.call('SET', mark.key, '1 ' .. mark.expiry .. ' ' .. update, 'PX', life)
    if mark.second then list(mark.second, mark.key, (now - margin) / 1000) end
    -- An update outlives all its marks: they must never take it for released.
    if update ~= mine and redis.call('PTTL', update) < life + 1000 then
      redis.call('PEXPIRE', update, life + 1000)
    end
  end
end
if ambiguous then return {} end
return {first, state}
