-- Whose turn it is.
--
-- The owner who was served longest ago goes next, and each one's jobs go in order. RQ's queue holds
-- an entry per queued job, but only wakes a worker: `claim` chooses the job, and `reconcile` can
-- rebuild the entries.

local function dispatch(id, push)
  redis.call('HSET', '$rq_job' .. id, unpacked(cjson.decode([==[$rq_fields]==])))
  redis.call('SADD', '$rq_queues', '$rq_queue')
  redis.call(push, '$rq_queue', id)
  redis.call('ZADD', '$queued', field(id, 'number'), id)
  join_turns(id)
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

local function first_in_line(owner)
  while true do
    local id = redis.call('ZRANGE', listing(owner, 'queued'), 0, 0)[1]
    if not id or field(id, 'status') == 'queued' then return id end
    redis.call('ZREM', listing(owner, 'queued'), id)
  end
end

-- What keeps an owner's next job from starting, other than the workers being busy.
local function hindrance(owner, id)
  if term('paused') > 0 then return 'resume' end
  local most = term('max_running')
  if most > 0 and redis.call('ZCARD', listing(owner, 'running')) >= most then return 'own jobs' end
  return id and not has_room_to_start(id) and 'room' or false
end

-- The next job that may start. Its owner goes to the back.
local function take_turn()
  for _, owner in ipairs(redis.call('ZRANGE', '$turns', 0, -1)) do
    local id = first_in_line(owner)
    if not id then
      redis.call('ZREM', '$turns', owner)
    elseif not hindrance(owner, id) then
      local turn = redis.call('HINCRBY', '$counters', 'turns', 1)
      redis.call('HSET', '$served', owner, turn)
      redis.call('ZADD', '$turns', turn, owner)
      return id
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

-- RQ's own commands for these are refused by a Redis that is past its `maxmemory`.
function transitions.present(worker, seconds, ...)
  redis.call('HSET', worker, ...)
  redis.call('EXPIRE', worker, seconds)
  redis.call('SADD', '$rq_workers', worker)
  redis.call('SADD', '$rq_all_workers', worker)
end

function transitions.absent(worker)
  redis.call('UNLINK', worker)
  redis.call('SREM', '$rq_workers', worker)
  redis.call('SREM', '$rq_all_workers', worker)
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
local hindrances = {}
local function report(id)
  if field(id, 'status') ~= 'queued' then return {view(id)} end
  local owner = field(id, 'owner')
  if hindrances[owner] == nil then hindrances[owner] = hindrance(owner, first_in_line(owner)) end
  return {view(id), ahead_of(id), live_workers(), hindrances[owner]}
end

function transitions.read(...)
  local reports = {}
  for k, id in ipairs({...}) do reports[k] = report(id) end
  return reports
end

function transitions.census()
  local queued, running = redis.call('ZCARD', '$queued'), redis.call('ZCARD', '$leases')
  return {queued, running, live_workers(), term('paused'), redis.call('HGETALL', '$counters')}
end
