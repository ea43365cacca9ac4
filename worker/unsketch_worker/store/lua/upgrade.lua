-- Bringing stored jobs up to date. Each step is atomic, and may be repeated.

-- Format 1 kept its payloads whole, in the record, and had fewer indexes.
local function cut_into_pieces(id)
  for _, name in ipairs(PAYLOADS) do
    local whole = field(id, name)
    if whole then
      for k = 0, piece_count(#whole) - 1 do
        local piece = whole:sub(k * $piece_bytes + 1, (k + 1) * $piece_bytes)
        redis.call('HSET', payload(id, name), k, piece)
      end
      redis.call('HSET', record(id), name .. '_bytes', #whole)
      redis.call('HDEL', record(id), name)
    end
  end
end

-- Format 2 had no blobs, and reserved a result's room from the submission on. Its pieces are read
-- where they are, until they are moved. A job that is running is left to its worker, which may be
-- of that release too.
local function upgrade(id)
  local format = tonumber(field(id, 'format') or $format)
  if format >= $format or field(id, 'token') then return end
  if format == 1 then cut_into_pieces(id) end
  redis.call('HSET', record(id), 'format', $format)
  if not field(id, 'digest') then
    local reserved = field(id, 'finished_at') and 0 or amount(id, 'charged') - $record_bytes
    redis.call('HSET', record(id), 'result_bytes', math.max(reserved, 0))
    index(id)
  end
  settle(id)
end

transitions.upgrade = upgrade

function transitions.upgraded()
  redis.call('HSET', '$counters', 'format', $format)
  -- Earlier formats numbered the turns in another way.
  for _, owner in ipairs(redis.call('ZRANGE', '$turns', 0, -1)) do
    local id = redis.call('ZRANGE', listing(owner, 'queued'), 0, 0)[1]
    redis.call('ZREM', '$turns', owner)
    if id then join_turns(id) end
  end
end

-- Give `owner` some of the jobs of the others named. Gives how many, and all its former owners.
function transitions.adopt(owner, ...)
  local moved = 0
  for _, former in ipairs({...}) do
    if redis.call('HGET', '$heirs', former) ~= owner then
      redis.call('HSET', '$heirs', former, owner)
      redis.call('SADD', '$former' .. owner, former)
    end
    if entry('$run_ms', former) > 0 then
      redis.call('HINCRBY', '$run_ms', owner, entry('$run_ms', former))
      redis.call('HDEL', '$run_ms', former)
    end
    adopt_calibrations(owner, former)
    for _, id in ipairs(redis.call('ZRANGE', listing(former, 'all'), 0, 99)) do
      unindex(id)
      hand_over(id, owner)
      index(id)
      moved = moved + 1
    end
  end
  return {moved, redis.call('SMEMBERS', '$former' .. owner)}
end
