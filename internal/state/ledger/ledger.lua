-- Comes before read.lua and save.lua. ../store/doc.go describes what is stored.
--
-- KEYS: the ledger, then its index of due times.
local ledger, index = KEYS[1], KEYS[2]
local HEADER, ENTRY, ACCOUNT = 'held', 'e', 'a'
local UNKNOWN = 'FORMAT the ledger is of an unknown version; do all replicas run the same release?'

-- Without a ledger this is the only command, and every access list of ours has it.
local exists = redis.call('PTTL', ledger) ~= -2

local function get(field) return exists and redis.call('HGET', ledger, field) end

local entries, total = string.match(get(HEADER) or (exists and '' or '1 0 0'), '^1 (%d+) (%d+)$')
if not entries then return redis.error_reply(UNKNOWN) end

