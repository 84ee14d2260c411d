-- Does what every update needs, to keys of its own, and leaves nothing.
--
-- ARGV: the second in which a usual signature that is made now expires.
for _, key in ipairs(KEYS) do
  redis.call('SET', key, '1 ', 'PX', 1000)
  redis.call('GET', key)
  redis.call('PTTL', key)
  redis.call('PEXPIRE', key, 1000)
  redis.call('DEL', key)
end
if isForgotten(tonumber(ARGV[1])) then return redis.error_reply('FORGOTTEN the marks of that second are gone') end
return 1
