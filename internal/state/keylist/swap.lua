-- Writes texts, all or none. ../store/doc.go describes them.
--
-- KEYS: a list's version, then pages.
-- ARGV: the new text of each, and then the version that the list must have.
-- Returns 'saved' or 'conflict'.
local version = redis.call('GET', KEYS[1]) or ''
-- A script that is sent again finds its own version. It writes again, so that WAIT covers it.
if version ~= ARGV[#ARGV] and version ~= ARGV[1] then return 'conflict' end
-- A full server refuses only a script's first write.
for i, key in ipairs(KEYS) do
  if ARGV[i] == '' then redis.call('DEL', key) else redis.call('SET', key, ARGV[i]) end
end
return 'saved'
