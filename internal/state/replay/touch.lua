-- Reads the trace that some names share, and replaces or clears it. doc.go
-- describes what is stored.
--
-- KEYS: the tally's key, this attempt's receipt, then one for each name.
-- ARGV: the caller's time, the new expiry, the new trace (empty to clear), how many
-- names a tally may count, and the receipt's life.
-- Returns the trace that all the names had, or an empty string.
local now, expiry, mine, limit = tonumber(ARGV[1]), ARGV[2], ARGV[3], tonumber(ARGV[4])
local DATAGRAM, TRACE = 32, 80
local UNKNOWN = 'FORMAT an entry is of an unknown version; do all replicas run the same release?'

-- The script was sent again, and what it found the first time is gone.
local receipt = mine == '' and redis.call('GET', KEYS[2])
if receipt then return string.sub(receipt, 3) end

-- The tally counts the names that were written in one trace's lifetime.
local period, count = string.match(redis.call('GET', KEYS[1]) or '', '^1 (%d+) (%d+)$')
if not period or tonumber(period) <= now then period, count = expiry, 0 end
local left = period - now
if count ~= 0 then left = math.min(left, redis.call('PTTL', KEYS[1])) end -- The caller's clock may have gone back.

local last
local present = {}
for i = 3, #KEYS do
  local value, ends, trace = redis.call('GET', KEYS[i]), 0, ''
  if value then
    ends, trace = string.match(value, '^1 (%d+) (.*)$')
    if not trace or #trace ~= TRACE then return redis.error_reply(UNKNOWN) end
    present[#present + 1] = KEYS[i]
  end
  if tonumber(ends) < tonumber(period) then count = count + 1 end
  if not last then last = trace elseif trace ~= last then last = '' end
end

if mine == '' then
  for _, key in ipairs(present) do redis.call('DEL', key) end
  -- After a DEL, even a full server allows it.
  if last ~= '' then redis.call('SET', KEYS[2], '1 ' .. last, 'PX', ARGV[5]) end
  return last
end
if tonumber(count) > limit then return redis.error_reply('CROWDED too many names hold a trace') end
if string.sub(last, 1, DATAGRAM) == string.sub(mine, 1, DATAGRAM) then mine = last end
redis.call('SET', KEYS[1], '1 ' .. period .. ' ' .. count, 'PX', math.max(left, 1))
for i = 3, #KEYS do
  redis.call('SET', KEYS[i], '1 ' .. expiry .. ' ' .. mine, 'PX', math.max(expiry - now, 1))
end
return last
