-- Writes entries, all or none.
--
-- KEYS, after those of ledger.lua: this attempt's receipt.
-- ARGV: the receipt's life, the cap on the total, the number of capped accounts, each of those
-- and its cap, then for each entry its name, the version that it must have, its new record or
-- nothing, and when it is due.
-- Returns 'saved', 'conflict', or 'quota ' and the account.
local receipt, life, most = KEYS[3], ARGV[1], tonumber(ARGV[2])
local first = 4 + 2 * tonumber(ARGV[3])
local MISSING = string.rep('\0', 8)

if redis.call('GET', receipt) then
  -- The script was sent again. WAIT covers the first run only if this one writes too.
  redis.call('PEXPIRE', receipt, life)
  return 'saved'
end

local growth = {entries = 0, total = 0, bytes = 0}
local accounts, counts, caps = {}, {}, {}
for i = 4, first - 1, 2 do caps[ARGV[i]] = tonumber(ARGV[i + 1]) end

-- count returns false for a record that is damaged, or of an unknown version.
local function count(record, sign)
  if #record < 19 or string.byte(record) ~= 1 or string.sub(record, 2, 9) == MISSING then return false end
  local at = 19
  for _ = 1, string.byte(record, 18) do
    local last = at + string.byte(record, at)
    if last >= #record then return false end
    local account = string.sub(record, at + 1, last)
    if not counts[account] then accounts[#accounts + 1] = account end
    counts[account], at = (counts[account] or 0) + sign, last + 1
  end
  growth.entries = growth.entries + sign
  growth.total = growth.total + sign * (1 + math.floor((#record - at + 1) / 1024))
  growth.bytes = growth.bytes + sign * #record
  return true
end

for i = first, #ARGV, 4 do
  local old = get(ENTRY .. ARGV[i])
  if old and not count(old, -1) then return redis.error_reply(UNKNOWN) end
  if (old and string.sub(old, 2, 9) or MISSING) ~= ARGV[i + 1] then return 'conflict' end
  if ARGV[i + 2] ~= '' then count(ARGV[i + 2], 1) end
end

table.sort(accounts)
for _, account in ipairs(accounts) do
  local by = counts[account]
  counts[account] = by ~= 0 and tonumber(get(ACCOUNT .. account) or 0) + by
  if by > 0 and caps[account] and counts[account] > caps[account] then return 'quota ' .. account end
end
entries, total = entries + growth.entries, total + growth.total
if growth.total > 0 and most > 0 and total > most then return 'quota ' end

-- A script cannot undo, so each command is first tried where it changes nothing. A full
-- server refuses only a script's first write, and never a removal.
if growth.bytes <= 0 then redis.call('ZREM', index, '') end
redis.call('ZADD', index, 'XX', 0, '')
redis.call('ZREM', index, '')
redis.call('HDEL', ledger, '')
redis.call('HSET', ledger, HEADER, string.format('1 %d %d', entries, total))
if not exists then redis.call('DEL', index) end

for i = first, #ARGV, 4 do
  local name, record, due = ARGV[i], ARGV[i + 2], ARGV[i + 3]
  if record == '' then redis.call('HDEL', ledger, ENTRY .. name) else redis.call('HSET', ledger, ENTRY .. name, record) end
  if due == '0' then redis.call('ZREM', index, name) else redis.call('ZADD', index, due, name) end
end
for _, account in ipairs(accounts) do
  local n = counts[account]
  if n == 0 then redis.call('HDEL', ledger, ACCOUNT .. account) elseif n then redis.call('HSET', ledger, ACCOUNT .. account, n) end
end
if entries == 0 then redis.call('HDEL', ledger, HEADER) end
redis.call('SET', receipt, '1 ', 'PX', life)
return 'saved'
