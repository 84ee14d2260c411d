-- Reads the ledger.
--
-- ARGV: 'load' and names; 'due', a time and a limit; 'scan', a cursor and a count; 'held'; or 'probe'.
-- Returns the two counts, or for a scan its next cursor and one count. Then come names, each
-- with its record, which is empty if there is none.
local reply = {entries, total}
local function add(name, record)
  reply[#reply + 1] = name
  reply[#reply + 1] = record or ''
end

if ARGV[1] == 'load' then
  for i = 2, #ARGV do add(ARGV[i], get(ENTRY .. ARGV[i])) end
elseif ARGV[1] == 'due' and exists then
  for _, name in ipairs(redis.call('ZRANGEBYSCORE', index, '-inf', ARGV[2], 'LIMIT', 0, ARGV[3])) do
    local record = get(ENTRY .. name)
    -- After an eviction, names without entries would stay at the head of the index for good.
    if record then add(name, record) else redis.call('ZREM', index, name) end
  end
elseif ARGV[1] == 'scan' and exists then
  local cursor, fields = unpack(redis.call('HSCAN', ledger, ARGV[2], 'MATCH', ENTRY .. '*', 'COUNT', ARGV[3]))
  reply[1] = cursor
  for i = 1, #fields, 2 do add(string.sub(fields[i], #ENTRY + 1), fields[i + 1]) end
elseif ARGV[1] == 'probe' then
  redis.call('HGET', ledger, HEADER)
  redis.call('HSCAN', ledger, 0, 'COUNT', 1)
  redis.call('ZRANGEBYSCORE', index, 0, 0)
end
return reply
