-- Does what every update needs, to keys of its own, and leaves nothing.
for _, key in ipairs(KEYS) do
  redis.call('SET', key, '1 ', 'PX', 1000)
  redis.call('GET', key)
  redis.call('PTTL', key)
  redis.call('DEL', key)
end
return 1
