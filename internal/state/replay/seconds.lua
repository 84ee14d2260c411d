-- Comes before begin.lua and probe.lua. doc.go describes what is stored.
--
-- Redis expires keys by its wall clock, so a step of that can take any of them early. These
-- keys never expire. They list each signature's mark under the second of its expiry, and
-- then the seconds whose lists have been removed.
local LIST, LISTED, FORGOTTEN = '{sig0proxy}:mark:second:', '{sig0proxy}:mark:seconds', '{sig0proxy}:mark:forgotten'
local UNKNOWN = 'FORMAT an entry is of an unknown version; do all replicas run the same release?'
local TAG, FULL, MAX_SPANS, SWEEP = 16, 256, 64, 2

local function load(key)
  local value = redis.call('GET', key)
  if value and string.sub(value, 1, 2) ~= '1 ' then error(redis.error_reply(UNKNOWN)) end
  return value and string.sub(value, 3)
end

-- A list is a tree of short strings, so that adding to it costs little however long it is.
-- Returns whether a mark is listed, and else the key and the value that it would be added to.
local function find(second, mark)
  local key, tag = LIST .. second .. ':', string.sub(mark, -TAG)
  for digit = TAG, 0, -1 do
    local tags = load(key) or ''
    if string.find(tags, tag, 1, true) then return true end
    if #tags < FULL or digit == 0 then return false, key, tags end
    key = key .. string.sub(tag, digit, digit)
  end
end

local function remove(key)
  if #(load(key) or '') >= FULL then
    for digit = 0, 15 do remove(key .. string.format('%x', digit)) end
  end
  redis.call('DEL', key)
end

local function forgotten()
  local spans = {}
  for first, last in string.gmatch(load(FORGOTTEN) or '', '(%d+)-(%d+)') do
    spans[#spans + 1] = {first = tonumber(first), last = tonumber(last)}
  end
  return spans
end

local function within(spans, second)
  for _, span in ipairs(spans) do
    if span.first <= second and second <= span.last then return true end
  end
  return false
end

local function isForgotten(second) return not load(LIST .. second .. ':') and within(forgotten(), second) end

-- This is Add of the package spans.
local function forget(second)
  local spans, at = forgotten(), 1
  if within(spans, second) then return end
  while spans[at] and spans[at].last < second do at = at + 1 end
  table.insert(spans, at, {first = second, last = second})
  local function join(i) spans[i - 1].last = table.remove(spans, i).last end
  local least, leastAt = math.huge
  for i = #spans, 2, -1 do
    local from, to = spans[i - 1].last, spans[i].first
    local cost = (to - from - 1) / (math.max(second - to, from - second) + 1)
    if cost == 0 then join(i) elseif cost < least then least, leastAt = cost, i end
  end
  if #spans > MAX_SPANS then join(leastAt) end
  for i, span in ipairs(spans) do spans[i] = span.first .. '-' .. span.last end
  redis.call('SET', FORGOTTEN, '1 ' .. table.concat(spans, ' '))
end

-- Lists a mark. Each new list removes a few of those before the second 'past'.
local function list(second, mark, past)
  local listed, key, tags = find(second, mark)
  if listed then return end
  redis.call('SET', key, '1 ' .. tags .. string.sub(mark, -TAG))
  if tags ~= '' or key ~= LIST .. second .. ':' then return end
  local swept = 0
  local rest = string.gsub(load(LISTED) or '', '(%d+) ', function(old)
    if swept == SWEEP or tonumber(old) >= past then return end
    swept = swept + 1
    forget(tonumber(old))
    remove(LIST .. old .. ':')
    return ''
  end)
  redis.call('SET', LISTED, '1 ' .. rest .. second .. ' ')
end

