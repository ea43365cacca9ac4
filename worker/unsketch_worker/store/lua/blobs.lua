-- The life of a blob, such that none that is needed is ever deleted, and none other is left.
--
-- Its name is `loose` from before its first byte is written until a record takes it, and again once
-- the record lets go. A loose name has a time. Until then it may be committed, and after that only
-- deleted. A writer that dies stops putting that time off.

local function is_being_written(blob)
  return tonumber(redis.call('ZSCORE', '$loose', blob) or 0) > now
end

-- Not at once: a download may be about to end.
local function discard(blob) redis.call('ZADD', '$loose', now + 1000, blob) end

local function take_blob(id, name, blob, sums)
  redis.call('ZREM', '$loose', blob)
  redis.call('HSET', record(id), name .. '_blob', blob, name .. '_sums', sums)
end

local function drop_blob(id, name)
  local blob = field(id, name .. '_blob')
  if not blob then return end
  discard(blob)
  redis.call('HDEL', record(id), name .. '_blob', name .. '_sums')
end

function transitions.intend(blob) redis.call('ZADD', '$loose', now + $draft_ms, blob) end

function transitions.hold(...)
  for _, blob in ipairs({...}) do
    if is_being_written(blob) then transitions.intend(blob) end
  end
end

-- Those that are to be deleted. That stays so even if the clock is set back.
function transitions.condemn()
  local due = redis.call('ZRANGE', '$loose', '-inf', now, 'BYSCORE', 'LIMIT', 0, 200)
  for _, blob in ipairs(due) do redis.call('ZADD', '$loose', 0, blob) end
  return due
end

function transitions.forget(...) redis.call('ZREM', '$loose', ...) end

-- Of blobs that were found in the store, condemn those that Redis does not know, as after a failover.
function transitions.disown(...)
  for _, blob in ipairs({...}) do
    local id, name = blob:match('^([^.]+)%.([^.]+)')
    if field(id, name .. '_blob') ~= blob then redis.call('ZADD', '$loose', 'NX', 0, blob) end
  end
end

-- This Redis' part of the blob store. Another Redis has another, so one that is new, or was named by
-- mistake, sweeps nothing away.
function transitions.area(offered)
  redis.call('HSETNX', '$terms', 'area', offered)
  return redis.call('HGET', '$terms', 'area')
end
