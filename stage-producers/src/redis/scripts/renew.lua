-- Resets the idle time of entries, if they are still this consumer's.
--
-- Arguments: their ids.
-- Reply: for each, 1 if it is kept and 0 if it is lost. One that was trimmed is kept, since nobody
-- else can get it.
local kept = {}
for i = 3, #ARGV do
  local id = ARGV[i]
  local mine = is_mine(id)
  if mine then redis.call('XCLAIM', stream, group, me, 0, id, 'JUSTID') end
  kept[i - 2] = (mine or is_trimmed(id)) and 1 or 0
end
return kept
