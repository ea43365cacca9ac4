#!lua flags=allow-oom,no-cluster
-- Every change to a job. ARGV[1] names the transition, ARGV[2] is the job's id.
--
-- A job is one hash, and it is the truth. RQ's queue only says where to look: `reconcile` can
-- rebuild it from the records, and a job taken from it twice is claimed once.
--
-- allow-oom lets accepted jobs finish, and be deleted, in a full server. `submit` checks for room.
-- Nothing has a time to live, so no volatile-* eviction policy can take it.
-- The names after dollar signs are filled in by script.py.

local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local function record(id) return '$record' .. id end
local function listing(owner, status) return '$listing' .. owner .. ':' .. status end

local function unpacked(table_)
  local flat = {}
  for name, value in pairs(table_) do
    flat[#flat + 1] = name
    flat[#flat + 1] = value
  end
  return unpack(flat)
end

local function field(id, name) return redis.call('HGET', record(id), name) end

local function is_visible(id, owner)
  return field(id, 'owner') == owner and tonumber(field(id, 'expires_at') or math.huge) > now
end

local function view(id) return redis.call('HMGET', record(id), $view) end

local function set_status(id, status)
  local owner, number = field(id, 'owner'), field(id, 'number')
  redis.call('ZREM', listing(owner, field(id, 'status') or status), id)
  redis.call('ZADD', listing(owner, status), number, id)
  redis.call('HSET', record(id), 'status', status)
  redis.call('PUBLISH', '$changes', id .. ' ' .. status)
end

local function dispatch(id, push)
  redis.call('HSET', '$rq_job' .. id, unpacked(cjson.decode([==[$rq_fields]==])))
  redis.call('SADD', '$rq_queues', '$rq_queue')
  redis.call(push, '$rq_queue', id)
  redis.call('ZADD', '$queued', field(id, 'number'), id)
end

-- Take a job out of the queue, and away from whoever runs it.
local function withdraw(id)
  if redis.call('ZREM', '$queued', id) == 1 then
    redis.call('LREM', '$rq_queue', 0, id)
    redis.call('LREM', '$rq_taken', 0, id)
    redis.call('DEL', '$rq_job' .. id)
  end
  redis.call('ZREM', '$leases', id)
  redis.call('HDEL', record(id), 'token', 'overdue')
end

local function finish(id, status, ...)
  local expires_at = now + field(id, 'retention')
  withdraw(id)
  redis.call('HSET', record(id), 'finished_at', now, 'expires_at', expires_at, ...)
  redis.call('HDEL', record(id), 'measurements')
  redis.call('ZADD', '$expiries', expires_at, id)
  redis.call('HINCRBY', '$counters', status, 1)
  if field(id, 'started_at') then
    redis.call('HINCRBY', '$counters', 'run_ms', now - field(id, 'started_at'))
  end
  set_status(id, status)
end

local function requeue(id)
  withdraw(id)
  redis.call('HDEL', record(id), 'started_at', 'progress')
  dispatch(id, 'LPUSH')
  set_status(id, 'queued')
end

local function after_crash(id)
  redis.call('HINCRBY', '$counters', 'crashes', 1)
  if tonumber(field(id, 'attempts')) < $max_attempts then
    requeue(id)
  else
    finish(id, 'failed', 'error', [==[$crash_problem]==])
  end
  return field(id, 'status')
end

local function remove(id)
  withdraw(id)
  redis.call('ZREM', '$expiries', id)
  local owner = field(id, 'owner')
  if not owner then return end
  redis.call('ZREM', listing(owner, 'all'), id)
  redis.call('ZREM', listing(owner, field(id, 'status')), id)
  if field(id, 'idempotency') then redis.call('HDEL', '$idempotency', field(id, 'idempotency')) end
  redis.call('DEL', record(id))
  redis.call('PUBLISH', '$changes', id .. ' deleted')
end

-- Room is kept for the results of accepted jobs, and for RQ, which stops in a full server.
local function lack_of_room(size)
  local info = redis.call('INFO', 'memory')
  local limit = tonumber(info:match('\nmaxmemory:(%d+)') or 0)
  if limit == 0 then return nil end
  if info:match('\nmaxmemory_policy:allkeys') then return 'evicting' end
  if info:match('\nused_memory:(%d+)') + 2 * size > 0.8 * limit then return 'full' end
end

local transitions = {}

function transitions.submit(id, fields, measurements, max_queued, disk_full)
  fields = cjson.decode(fields)
  local earlier = fields.idempotency and redis.call('HGET', '$idempotency', fields.idempotency)
  if earlier and not is_visible(earlier, fields.owner) then
    remove(earlier)
  elseif earlier then
    if field(earlier, 'fingerprint') ~= fields.fingerprint then return {'conflict'} end
    return {'repeat', view(earlier)}
  end
  -- The connection may have dropped after an earlier try of this very call.
  if field(id, 'owner') then return {'created', view(id)} end
  if redis.call('ZCARD', '$queued') >= tonumber(max_queued) then return {'busy'} end
  local refusal = disk_full == '1' and 'disk' or lack_of_room(#measurements)
  if refusal then return {refusal} end
  local number = redis.call('HINCRBY', '$counters', 'submitted', 1)
  redis.call('HSET', record(id), 'id', id, 'number', number, 'created_at', now, 'attempts', 0,
    'measurements', measurements, unpacked(fields))
  if fields.idempotency then redis.call('HSET', '$idempotency', fields.idempotency, id) end
  redis.call('ZADD', listing(fields.owner, 'all'), number, id)
  dispatch(id, 'RPUSH')
  set_status(id, 'queued')
  return {'created', view(id)}
end

function transitions.cancel(id, owner)
  if not is_visible(id, owner) then return false end
  if not field(id, 'finished_at') then finish(id, 'cancelled') end
  return view(id)
end

function transitions.delete(id, owner)
  if not is_visible(id, owner) then return 0 end
  remove(id)
  return 1
end

function transitions.claim(id, token, lease)
  redis.call('LREM', '$rq_taken', 0, id)
  if field(id, 'status') == 'queued' then
    withdraw(id)
    redis.call('HINCRBY', record(id), 'attempts', 1)
    redis.call('HSET', record(id), 'token', token, 'started_at', now)
    redis.call('ZADD', '$leases', now + lease, id)
    set_status(id, 'running')
  end
  if field(id, 'token') ~= token then return false end
  return redis.call('HMGET', record(id), $assignment)
end

-- These are for the holder of the job's token. For anyone else they do nothing, and give nil.
local fenced = {}

function fenced.renew(id, lease, progress)
  redis.call('ZADD', '$leases', now + lease, id)
  redis.call('HDEL', record(id), 'overdue')
  if progress ~= '' and progress ~= field(id, 'progress') then
    redis.call('HSET', record(id), 'progress', progress)
    redis.call('PUBLISH', '$changes', id .. ' running')
  end
  return 1
end

function fenced.finish(id, ...)
  finish(id, ...)
  return 1
end

function fenced.hand_back(id)
  redis.call('HINCRBY', record(id), 'attempts', -1)
  requeue(id)
  return 1
end

fenced.crash = after_crash

function transitions.reconcile(_, grace)
  local taken_away = {}
  for _, id in ipairs(redis.call('ZRANGEBYSCORE', '$leases', '-inf', now)) do
    if field(id, 'status') ~= 'running' then
      redis.call('ZREM', '$leases', id)
    elseif redis.call('HSETNX', record(id), 'overdue', 1) == 1 then
      -- It may be Redis that was away. A live worker needs only a moment to say so.
      redis.call('ZADD', '$leases', now + grace, id)
    else
      taken_away[#taken_away + 1] = {id, after_crash(id)}
    end
  end

  -- Popped but not claimed: the worker may have died. If not, its claim takes the job out again.
  for _, id in ipairs(redis.call('LRANGE', '$rq_taken', 0, -1)) do
    redis.call('LREM', '$rq_taken', 0, id)
    if field(id, 'status') == 'queued' then dispatch(id, 'LPUSH') end
  end

  if redis.call('LLEN', '$rq_queue') ~= redis.call('ZCARD', '$queued') then
    local queued = redis.call('ZRANGE', '$queued', 0, -1)
    redis.call('DEL', '$rq_queue')
    for _, id in ipairs(queued) do
      if field(id, 'status') == 'queued' then dispatch(id, 'RPUSH') else withdraw(id) end
    end
  end

  local expired = redis.call('ZRANGEBYSCORE', '$expiries', '-inf', now, 'LIMIT', 0, 1000)
  for _, id in ipairs(expired) do remove(id) end

  for _, worker in ipairs(redis.call('SMEMBERS', '$rq_workers')) do
    if redis.call('EXISTS', worker) == 0 then
      redis.call('SREM', '$rq_workers', worker)
      redis.call('SREM', '$rq_all_workers', worker)
    end
  end
  return taken_away
end

if fenced[ARGV[1]] then
  if field(ARGV[2], 'token') ~= ARGV[3] then return false end
  return fenced[ARGV[1]](ARGV[2], unpack(ARGV, 4))
end
return transitions[ARGV[1]](unpack(ARGV, 2))
