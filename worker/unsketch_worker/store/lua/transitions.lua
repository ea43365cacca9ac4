-- A stored job's life, from the claim to its removal.

local function finish(id, status, ...)
  local expires_at = now + field(id, 'retention')
  withdraw(id)
  upgrade(id)
  unpin(id)
  redis.call('HSET', record(id), 'finished_at', now, 'expires_at', expires_at, ...)
  redis.call('HDEL', record(id), 'measurements_bytes', 'limits')
  settle(id)
  redis.call('ZADD', '$expiries', expires_at, id)
  redis.call('HINCRBY', '$counters', status, 1)
  if field(id, 'started_at') then
    local spent = math.max(now - field(id, 'started_at'), 0)
    redis.call('HINCRBY', '$counters', 'run_ms', spent)
    redis.call('HINCRBY', '$run_ms', field(id, 'owner'), spent)
  end
  set_status(id, status)
end

local function requeue(id)
  withdraw(id)
  upgrade(id)
  redis.call('HDEL', record(id), 'started_at', 'progress')
  settle(id)
  set_status(id, 'queued')
  dispatch(id, 'LPUSH')
end

local function after_crash(id, problem)
  redis.call('HINCRBY', '$counters', 'crashes', 1)
  if amount(id, 'attempts') < $max_attempts then
    requeue(id)
  else
    finish(id, 'failed', 'error', problem)
  end
  return field(id, 'status')
end

local function remove(id)
  if field(id, 'digest') then return expire_calibration(id) end
  withdraw(id)
  redis.call('ZREM', '$expiries', id)
  if not field(id, 'owner') then return end
  unindex(id)
  unpin(id)
  local key = field(id, 'idempotency')
  if key and redis.call('HGET', '$idempotency', key) == id then
    redis.call('HDEL', '$idempotency', key)
  end
  erase(id)
  announce(id, 'deleted')
end

function transitions.cancel(id, owner)
  if not is_visible(id, owner) then return false end
  if not field(id, 'finished_at') then finish(id, 'cancelled') end
  return report(id)
end

function transitions.delete(id, owner)
  if not is_visible(id, owner) then return false end
  remove(id)
  return 1
end

function transitions.locate(id, name)
  upgrade(id)
  return place_of(id, name)
end

local function held_by(token)
  for _, id in ipairs(redis.call('ZRANGE', '$leases', 0, -1)) do
    if field(id, 'token') == token then return id end
  end
end

-- `popped` is the entry that woke the worker, if one did.
function transitions.claim(popped, token, lease)
  local id = held_by(token)
  if not id then
    redis.call('LREM', '$rq_taken', 0, popped)
    if field(popped, 'status') == 'queued' then join_turns(popped) end
    id = take_turn()
    if id then
      withdraw(id)
      upgrade(id)
      redis.call('HINCRBY', record(id), 'attempts', 1)
      redis.call('HSET', record(id), 'token', token, 'started_at', now)
      set_status(id, 'running')
      settle(id)
    end
    if field(popped, 'status') == 'queued' then
      redis.call('LREM', '$rq_queue', 1, popped)
      dispatch(popped, 'LPUSH')
    end
    if not id then return false end
  end
  redis.call('ZADD', '$leases', now + lease, id)
  local calibration = field(id, 'calibration')
  local places = {place_of(id, 'measurements'), calibration and place_of(calibration, 'calibration')}
  return {redis.call('HMGET', record(id), $assignment), places}
end

function fenced.renew(id, lease, progress, ...)
  transitions.hold(...)
  redis.call('ZADD', '$leases', now + lease, id)
  redis.call('HDEL', record(id), 'overdue')
  if progress ~= '' and progress ~= field(id, 'progress') then
    redis.call('HSET', record(id), 'progress', progress)
    announce(id, 'running')
  end
  return 1
end

function fenced.put_result(id, ...)
  put(id, ...)
  return 1
end

function fenced.finish(id, status, fields, ...)
  if not commit_payloads(id, ...) then return 'incomplete' end
  finish(id, status, unpacked(cjson.decode(fields)))
  return 'done'
end

function fenced.hand_back(id)
  redis.call('HINCRBY', record(id), 'attempts', -1)
  requeue(id)
  return 1
end

function fenced.crash(id) return after_crash(id, [==[$crashed]==]) end
