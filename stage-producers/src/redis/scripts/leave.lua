-- Removes this consumer, unless that would discard entries.
if not redis.call('XPENDING', stream, group, '-', '+', 1, me)[1] then
  redis.call('XGROUP', 'DELCONSUMER', stream, group, me)
end
