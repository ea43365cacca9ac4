-- Whose turn it is.
--
-- Owners take turns, and each one's jobs go in order. RQ's queue holds an entry per queued job, but
-- only wakes a worker: `claim` chooses the job, and `reconcile` can rebuild the entries.

local function dispatch(id, push)
  redis.call('HSET', '$rq_job' .. id, unpacked(cjson.decode([==[$rq_fields]==])))
  redis.call('SADD', '$rq_queues', '$rq_queue')
  redis.call(push, '$rq_queue', id)
  redis.call('ZADD', '$queued', field(id, 'number'), id)
  join_turns(field(id, 'owner'))
end

-- Take a job out of the queue, and away from whoever runs it.
local function withdraw(id)
  if redis.call('ZREM', '$queued', id) == 1 then
    redis.call('LREM', '$rq_queue', 0, id)
    redis.call('LREM', '$rq_taken', 0, id)
    redis.call('UNLINK', '$rq_job' .. id)
  end
  redis.call('ZREM', '$leases', id)
  redis.call('HDEL', record(id), 'token', 'overdue')
end

-- The next job. Its owner goes to the back.
local function take_turn()
  while true do
    local owner = redis.call('ZRANGE', '$turns', 0, 0)[1]
    if not owner then return nil end
    redis.call('ZREM', '$turns', owner)
    local id = redis.call('ZRANGE', listing(owner, 'queued'), 0, 0)[1]
    if id and field(id, 'status') == 'queued' then
      join_turns(owner)
      return id
    elseif id then
      redis.call('ZREM', listing(owner, 'queued'), id)
      join_turns(owner)
    end
  end
end

local function live_workers()
  local alive = 0
  for _, worker in ipairs(redis.call('SMEMBERS', '$rq_workers')) do
    alive = alive + redis.call('EXISTS', worker)
  end
  return alive
end

-- How many jobs would start before this one, if no more came.
local function ahead_of(id)
  local owner = field(id, 'owner')
  local own = redis.call('ZRANK', listing(owner, 'queued'), id) or 0
  local ahead, rounds = own, own + 1
  for _, other in ipairs(redis.call('ZRANGE', '$turns', 0, -1)) do
    if other == owner then
      rounds = own
    else
      ahead = ahead + math.min(redis.call('ZCARD', listing(other, 'queued')), rounds)
    end
  end
  return ahead
end

-- A job's view, and for a queued job its place.
local function report(id)
  if field(id, 'status') ~= 'queued' then return {view(id)} end
  return {view(id), ahead_of(id), live_workers()}
end

function transitions.read(...)
  local reports = {}
  for k, id in ipairs({...}) do reports[k] = report(id) end
  return reports
end

function transitions.census()
  local queued, running = redis.call('ZCARD', '$queued'), redis.call('ZCARD', '$leases')
  return {queued, running, live_workers(), redis.call('HGETALL', '$counters')}
end
