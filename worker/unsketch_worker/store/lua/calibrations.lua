-- Calibrations. Each has a record of its own, which is admitted and charged as a job's is.
--
-- Its owner knows it by its `digest`. A job names the record, and counts among its `users` until it
-- ends. So one that is deleted only loses its name at first, and goes with its last user.

local function catalogue(owner) return '$calibrations' .. owner end

local function digests(owner)
  local flat, found = redis.call('HGETALL', catalogue(owner)), {}
  for k = 1, #flat, 2 do found[#found + 1] = flat[k] end
  return found
end

local function named(owner, digest)
  local id = redis.call('HGET', catalogue(owner), digest)
  return id and (is_visible(id, owner) or amount(id, 'users') > 0) and id
end

local function is_named(id)
  return redis.call('HGET', catalogue(field(id, 'owner')), field(id, 'digest')) == id
end

local function keep_until(id, time)
  redis.call('HSET', record(id), 'expires_at', time)
  redis.call('ZADD', '$expiries', time, id)
end

local function touch(id) keep_until(id, now + field(id, 'retention')) end

local function drop_calibration(id)
  if is_named(id) then redis.call('HDEL', catalogue(field(id, 'owner')), field(id, 'digest')) end
  if amount(id, 'users') > 0 then return end
  redis.call('ZREM', '$expiries', id)
  erase(id)
end

local function expire_calibration(id)
  if amount(id, 'users') > 0 then touch(id) else drop_calibration(id) end
end

-- One from a backup is `nameless` if it was deleted, and keeps the time that it had left.
local function shelve(id, fields)
  if not (fields.nameless or named(fields.owner, fields.digest)) then
    redis.call('HSET', catalogue(fields.owner), fields.digest, id)
  end
  redis.call('HDEL', record(id), 'nameless')
  keep_until(id, fields.expires_at or now + fields.retention)
end

local function pin(job, id)
  redis.call('HSET', record(job), 'calibration', id)
  redis.call('HINCRBY', record(id), 'users', 1)
  touch(id)
end

local function unpin(job)
  local id = field(job, 'calibration')
  if not id then return end
  redis.call('HDEL', record(job), 'calibration', 'calibration_size')
  if not field(id, 'digest') then return end
  redis.call('HINCRBY', record(id), 'users', -1)
  if is_named(id) then touch(id) else drop_calibration(id) end
end

local function adopt_calibrations(owner, former)
  for _, digest in ipairs(digests(former)) do
    local id = redis.call('HGET', catalogue(former), digest)
    if named(owner, field(id, 'digest')) then
      drop_calibration(id)
    else
      redis.call('HDEL', catalogue(former), digest)
      hand_over(id, owner)
      redis.call('HSET', catalogue(owner), digest, id)
    end
  end
end

-- The views of those with these digests, or with none given, of all.
function transitions.calibrations(owner, ...)
  local views = {}
  for _, digest in ipairs(... and {...} or digests(owner)) do
    local id = named(owner, digest)
    if id then views[#views + 1] = view(id) end
  end
  return views
end

function transitions.delete_calibration(owner, digest)
  local id = named(owner, digest)
  if id then drop_calibration(id) end
  return id and 1 or 0
end
