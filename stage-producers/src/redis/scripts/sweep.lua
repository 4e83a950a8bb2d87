-- Parks the entries that their consumers have abandoned, and removes consumers that are left over.
--
-- Arguments: claim_after, the same for this consumer's own entries, 1 if those are from an earlier
-- process, and the ids that it holds.
-- Reply: nil if there is no group. Otherwise the last delivered id, how many entries were trimmed,
-- 1 if there is more to sweep, and the wait until a parked entry is due or -1.
if not redis.REDIS_VERSION_NUM then
  return redis.error_reply('ERR this server is too old; use Redis 7.0 or later, or Valkey')
end
local last
if redis.call('EXISTS', stream) == 1 then
  for _, it in ipairs(info('GROUPS', stream)) do
    if it.name == group then last = it['last-delivered-id'] end
  end
end
if not last then return false end

local claim_after, held = tonumber(ARGV[3]), {}
for i = 6, #ARGV do held[ARGV[i]] = true end
local trimmed, more, first_due = 0, 0, math.huge

local function sweep(name, pending)
  local own = name == me
  -- Never all but one, for the reason below.
  local limit = (own or pending <= 2000) and pending or 1000
  local idle = own and ARGV[4] or ARGV[3]
  local stale = redis.call('XPENDING', stream, group, 'IDLE', idle, '-', '+', limit, name)
  -- A crash counts as a delivery only against an entry that was held alone. So one that is about to
  -- go stale with the others must not be left behind by itself.
  if not own and #stale > 0 and #stale == pending - 1 and stale[1][3] < 2 * claim_after then
    return
  end
  local counts = pending == 1 and (not own or ARGV[5] == '1')
  for _, entry in ipairs(stale) do
    if not (own and held[entry[1]]) then
      trimmed = trimmed + park(entry[1], ABANDONED, entry[4] - (counts and 0 or 1))
      first_due = 0
    end
  end
  if #stale == limit and limit < pending then more = 1 end
end

for _, it in ipairs(info('CONSUMERS', stream, group)) do
  local due = due_of(it.name)
  if it.pending == 0 then
    if it.name ~= me and it.name:find('^stage%-') and it.idle > claim_after then
      redis.call('XGROUP', 'DELCONSUMER', stream, group, it.name)
    end
  elseif due then
    first_due = math.min(first_due, due)
  else
    sweep(it.name, it.pending)
  end
end
return {last, trimmed, more, first_due == math.huge and -1 or math.max(first_due - now(), 0)}
