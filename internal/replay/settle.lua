-- Ends an update's flight, once.
--
-- KEYS: the update's key.
-- ARGV: its outcome, which is empty to release it.
local IN_FLIGHT = '1 '

if redis.call('GET', KEYS[1]) ~= IN_FLIGHT then return 0 end
local life = redis.call('PTTL', KEYS[1])
-- A full server allows DEL, and after it any write: the outcome is not lost.
redis.call('DEL', KEYS[1])
if ARGV[1] ~= '' then
  redis.call('SET', KEYS[1], IN_FLIGHT .. ARGV[1], 'PX', math.max(life, 1))
end
return 1
