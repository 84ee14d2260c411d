-- Reads the ledger.
--
-- ARGV: 'load' and names; 'due', two times, a number to skip and a count; 'scan', a cursor and a
-- count; 'held'; or 'probe'.
-- Returns the two counts, or for a scan its next cursor and one count. Then come names, each
-- with its record, which is empty if there is none, and for 'due' with its time.
local reply = {entries, total}
local function add(name, record)
  reply[#reply + 1] = name
  reply[#reply + 1] = record == '' and 'damaged' or record or ''
end

if ARGV[1] == 'load' then
  for i = 2, #ARGV do add(ARGV[i], get(ENTRY .. ARGV[i])) end
elseif ARGV[1] == 'due' and exists then
  local page = redis.call('ZRANGEBYSCORE', index, ARGV[2], ARGV[3], 'WITHSCORES', 'LIMIT', ARGV[4], ARGV[5])
  for i = 1, #page, 2 do
    local record = get(ENTRY .. page[i])
    add(page[i], record)
    reply[#reply + 1] = page[i + 1]
    -- After an eviction, names without entries would stay at the head of the index for good.
    if not record then redis.call('ZREM', index, page[i]) end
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
