-- Parks entries, if they are still this consumer's.
--
-- Arguments: for each its id, the deliveries that count against it, and its delay or -1 for a release.
-- Reply: how many were trimmed, and the wait until the first is due or -1.
local time, trimmed, first_due = now(), 0, math.huge
for i = 3, #ARGV, 3 do
  local id, delay, due = ARGV[i], tonumber(ARGV[i + 2]), 0
  if delay > 0 then
    -- Up to a sixteenth is added, so that many entries share few consumers.
    local step = 2 ^ math.max(math.floor(math.log(delay) / math.log(2)) - 4, 0)
    due = math.ceil((time + 1 + delay) / step) * step
  elseif delay == 0 then
    due = time - time % 16
  end
  if is_mine(id) then
    trimmed = trimmed + park(id, DUE .. string.format('%.0f', due), tonumber(ARGV[i + 1]))
    first_due = math.min(first_due, due)
  elseif is_trimmed(id) then
    trimmed = trimmed + 1
  end
end
return {trimmed, first_due == math.huge and -1 or math.max(first_due - time, 0)}
