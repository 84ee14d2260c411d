-- Reads or adds to the lists of seconds.lua, which comes before this.
--
-- ARGV: 'seconds'; 'read' and a second; or 'add', a second, its tags, and the second before
-- which lists may be removed.
local function read(key, found)
  local tags = load(key) or ''
  found[#found + 1] = tags
  if #tags >= FULL then
    for digit = 0, 15 do read(key .. string.format('%x', digit), found) end
  end
  return found
end

if ARGV[1] == 'seconds' then return load(LISTED) or '' end
if ARGV[1] == 'read' then return table.concat(read(LIST .. ARGV[2] .. ':', {})) end
for at = 1, #ARGV[3], TAG do list(tonumber(ARGV[2]), string.sub(ARGV[3], at, at + TAG - 1), tonumber(ARGV[4])) end
return ''
