-- Claims parked entries that are due, those that were due first before the others.
--
-- Arguments: how many at most, and how many of those may be retries.
-- Reply: for each the entry, its deliveries and 1 if it was abandoned; how many were trimmed; and
-- the wait until the next is due or -1.
local room, retries, time, parked = tonumber(ARGV[3]), tonumber(ARGV[4]), now(), {}
for _, it in ipairs(info('CONSUMERS', stream, group)) do
  it.due = due_of(it.name)
  if it.due then parked[#parked + 1] = it end
end
table.sort(parked, function(a, b) return a.due < b.due end)

local taken, trimmed, wait = {}, 0, -1
for _, it in ipairs(parked) do
  if it.due > 0 then room = math.min(room, retries) end
  if it.due <= time and room > 0 then
    for _, pending in ipairs(redis.call('XPENDING', stream, group, '-', '+', room, it.name)) do
      local entry = redis.call('XCLAIM', stream, group, me, 0, pending[1])[1]
      if entry then
        taken[#taken + 1] = {entry, pending[4] + 1, it.name == ABANDONED and 1 or 0}
      else
        trimmed = trimmed + 1
      end
      room, it.pending = room - 1, it.pending - 1
    end
  end
  if it.pending == 0 then
    redis.call('XGROUP', 'DELCONSUMER', stream, group, it.name)
  elseif wait < 0 then
    wait = math.max(it.due - time, 0)
  end
end
return {taken, trimmed, wait}
