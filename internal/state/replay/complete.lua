-- Ends an update's flight, once.
--
-- KEYS: the update's key, and the one that voids it.
-- ARGV: its outcome, which is empty to release it, and how long its marks can live.
local IN_FLIGHT = '1 '

local state = redis.call('GET', KEYS[1])
if state and state ~= IN_FLIGHT then return 0 end
local life = redis.call('PTTL', KEYS[1])
-- A full server allows DEL, and after it any write: the outcome is not lost.
redis.call('DEL', KEYS[1])
if ARGV[1] == '' then
  -- The script that marks it may still be on its way.
  redis.call('SET', KEYS[2], '1 ', 'PX', ARGV[2])
elseif state then
  redis.call('SET', KEYS[1], IN_FLIGHT .. ARGV[1], 'PX', math.max(life, 1))
end
return 1
