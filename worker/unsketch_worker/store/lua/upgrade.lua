-- Bringing stored jobs up to date. Each step is atomic, and may be repeated.

-- Format 1 kept its payloads whole, in the record, and had fewer indexes. A job that is running
-- is left to its worker, which may be of that release too.
local function upgrade(id)
  if field(id, 'format') ~= '1' or field(id, 'token') then return end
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
  redis.call('HSET', record(id), 'format', 2)
  index(id)
  settle(id)
end

transitions.upgrade = upgrade

-- Give `owner` some of the jobs of the others named. Gives how many, and all its former owners.
function transitions.adopt(owner, ...)
  local moved = 0
  for _, former in ipairs({...}) do
    adopt_calibrations(owner, former)
    for _, id in ipairs(redis.call('ZRANGE', listing(former, 'all'), 0, 99)) do
      local charged, held = amount(id, 'charged'), amount(id, 'held')
      account(id, 0, 0)
      unindex(id)
      redis.call('HSET', record(id), 'owner', owner)
      index(id)
      account(id, charged, held)
      redis.call('SADD', '$former' .. owner, former)
      moved = moved + 1
    end
  end
  return {moved, redis.call('SMEMBERS', '$former' .. owner)}
end
