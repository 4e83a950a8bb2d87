-- Every script begins with this. Its own arguments follow the group and the consumer.
local stream, group, me = KEYS[1], ARGV[1], ARGV[2]

-- The consumers that entries are parked with. A time in milliseconds follows DUE: 0 for a release.
local DUE, ABANDONED = 'stage:due:', 'stage:abandoned'

local function now()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

-- The reply of XINFO, as a table for each group or consumer.
local function info(...)
  local records = {}
  for i, list in ipairs(redis.call('XINFO', ...)) do
    records[i] = {}
    for j = 1, #list, 2 do records[i][list[j]] = list[j + 1] end
  end
  return records
end

-- When the entries of this consumer are due, if they are parked.
local function due_of(name)
  return name == ABANDONED and 0 or tonumber(name:match('^' .. DUE .. '(%d+)$') or '')
end

local function is_mine(id)
  return redis.call('XPENDING', stream, group, id, id, 1, me)[1] ~= nil
end

local function is_trimmed(id)
  return redis.call('XRANGE', stream, id, id)[1] == nil
end

-- Gives 1 if the entry was trimmed, in which case XCLAIM has forgotten it. Otherwise 0.
local function park(id, consumer, deliveries)
  local count = math.max(deliveries, 0)
  return 1 - #redis.call('XCLAIM', stream, group, consumer, 0, id, 'RETRYCOUNT', count, 'JUSTID')
end
