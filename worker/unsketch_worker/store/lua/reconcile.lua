-- The last part: what sets the store right once a second, and the choice of the transition.

-- A write for WAIT to wait for, with the name of this server's history, if there is a replica.
function transitions.mark()
  local info = redis.call('INFO', 'replication')
  if not info:find('state=online') then return false end
  redis.call('HINCRBY', '$counters', 'marks', 1)
  return info:match('master_replid:(%x+)')
end

-- Another transition's answer, and what `mark` would give.
function transitions.marked(name, ...) return {transitions[name](...) or false, transitions.mark()} end

function transitions.reconcile(grace)
  local taken_away = {}
  for _, id in ipairs(redis.call('ZRANGE', '$leases', '-inf', now, 'BYSCORE')) do
    if field(id, 'status') ~= 'running' then
      redis.call('ZREM', '$leases', id)
    elseif redis.call('HSETNX', record(id), 'overdue', 1) == 1 then
      -- It may be Redis that was away. A live worker needs only a moment to say so.
      redis.call('ZADD', '$leases', now + grace, id)
    else
      taken_away[#taken_away + 1] = {id, after_crash(id, [==[$went_silent]==])}
    end
  end

  -- Popped but not claimed: the worker may have died. If not, its claim takes the entry out again.
  for _, id in ipairs(redis.call('LRANGE', '$rq_taken', 0, -1)) do
    redis.call('LREM', '$rq_taken', 0, id)
    if field(id, 'status') == 'queued' then dispatch(id, 'LPUSH') end
  end

  if redis.call('LLEN', '$rq_queue') ~= redis.call('ZCARD', '$queued') then
    local queued = redis.call('ZRANGE', '$queued', 0, -1)
    redis.call('UNLINK', '$rq_queue')
    for _, id in ipairs(queued) do
      if field(id, 'status') == 'queued' then dispatch(id, 'RPUSH') else withdraw(id) end
    end
  end

  for _, id in ipairs(redis.call('ZRANGE', '$expiries', '-inf', now, 'BYSCORE', 'LIMIT', 0, 500)) do
    remove(id)
  end
  for _, id in ipairs(redis.call('ZRANGE', '$drafts', '-inf', now, 'BYSCORE')) do erase(id) end

  for _, worker in ipairs(redis.call('SMEMBERS', '$rq_workers')) do
    if redis.call('EXISTS', worker) == 0 then transitions.absent(worker) end
  end
  return taken_away
end

if fenced[ARGV[1]] then
  if field(ARGV[2], 'token') ~= ARGV[3] then return false end
  return fenced[ARGV[1]](ARGV[2], unpack(ARGV, 4))
end
return transitions[ARGV[1]](unpack(ARGV, 2))
