-- Returns the text under each of KEYS, or an empty one. Our access lists do not have MGET.
local texts = {}
for i, key in ipairs(KEYS) do texts[i] = redis.call('GET', key) or '' end
return texts
