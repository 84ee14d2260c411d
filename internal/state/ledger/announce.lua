-- Notes that a gateway uses the ledger, and finds out whether one with other upstreams does.
-- It needs no command that marks do not, since a gateway that keeps no names runs it too.
--
-- KEYS: the upstreams that were announced last, and the last ones that differ from those.
-- ARGV: ours, and how long they count. For 0, nothing is written.
-- Returns 1 if others still count.
local last, other, ours, life = KEYS[1], KEYS[2], ARGV[1], ARGV[2]
local theirs = redis.call('GET', last)
local differ = theirs and theirs ~= ours
if life ~= '0' then
  if differ then redis.call('SET', other, theirs, 'PX', math.max(redis.call('PTTL', last), 1)) end
  redis.call('SET', last, ours, 'PX', life)
end
local before = redis.call('GET', other)
return (differ or before and before ~= ours) and 1 or 0
