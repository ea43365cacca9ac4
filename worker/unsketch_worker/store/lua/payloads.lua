-- Payloads, and the room that they take.
--
-- A payload counts once the record has its length. It is a hash of pieces, or else the record names
-- its blob. In Redis a job is `charged` for what it holds and what is reserved for it. In the blob
-- store, that is `stored`.

local PAYLOADS = {$payloads}

local function payload(id, name) return '$payload' .. id .. ':' .. name end
local function piece_count(bytes) return math.ceil(bytes / $piece_bytes) end

local function charge(id, ledger, name, bytes)
  local owner, before = field(id, 'owner') or field(id, 'drafter'), amount(id, name)
  if bytes == before then return end
  if redis.call('HINCRBY', ledger, owner, bytes - before) <= 0 then redis.call('HDEL', ledger, owner) end
  redis.call('HSET', record(id), name, bytes)
end

local function account(id, charged, held, stored)
  local before = math.max(amount(id, 'charged') - amount(id, 'held'), 0)
  local reserved = math.max(charged - held, 0) - before
  if reserved ~= 0 then redis.call('HINCRBY', '$counters', 'reserved', reserved) end
  charge(id, '$usage', 'charged', charged)
  charge(id, '$stored', 'stored', stored or amount(id, 'stored'))
  redis.call('HSET', record(id), 'held', held)
end

local function hand_over(id, owner)
  local charged, held, stored = amount(id, 'charged'), amount(id, 'held'), amount(id, 'stored')
  account(id, 0, 0, 0)
  redis.call('HSET', record(id), 'owner', owner)
  account(id, charged, held, stored)
end

local function text_bytes(...)
  local total = 0
  for _, text in ipairs({...}) do total = total + (text and #text or 0) end
  return math.ceil($allocator_slack * total)
end

-- What a job may come to take beyond its measurements: in Redis, and in the blob store.
local function growth(result_bytes, in_redis)
  if term('has_blobs') > 0 and result_bytes > $inline_bytes then return 0, result_bytes end
  return math.max(result_bytes - in_redis, 0), 0
end

local function growth_of(id)
  local in_redis = field(id, 'measurements_blob') and 0 or amount(id, 'measurements_bytes')
  return growth(amount(id, 'result_bytes'), in_redis)
end

-- Drop what was never committed or is no longer needed, and count the rest.
local function settle(id)
  local texts = redis.call('HMGET', record(id), 'spec', 'source', 'report', 'error')
  local held, stored, is_bulky = $record_bytes + text_bytes(unpack(texts)), 0, false
  for _, name in ipairs(PAYLOADS) do
    local bytes = tonumber(field(id, name .. '_bytes') or nil)
    if not bytes then drop_blob(id, name) end
    if field(id, name .. '_blob') then
      held, stored = held + text_bytes(field(id, name .. '_sums')), stored + bytes
      bytes = nil
    end
    if bytes then held = held + bytes else redis.call('UNLINK', payload(id, name)) end
    is_bulky = is_bulky or (bytes or 0) > $inline_bytes
  end
  local more, more_stored = 0, 0
  if field(id, 'token') then more, more_stored = growth_of(id) end
  account(id, held + more, held, stored + more_stored)
  -- A running job's measurements will be gone before they could be moved.
  if is_bulky and not field(id, 'token') then
    redis.call('ZADD', '$bulky', 0, id)
  else
    redis.call('ZREM', '$bulky', id)
  end
end

local function put(id, name, number, piece)
  if redis.call('HSET', payload(id, name), number, piece) == 1 then
    account(id, amount(id, 'charged'), amount(id, 'held') + #piece)
  end
end

-- A commit brings each payload's name, length and blob, and then that blob's checksums or else the
-- first piece. So a small one needs no other call. A failover may have lost later pieces, or a blob
-- may have been given up; then nothing is committed.
local function commit_payloads(id, ...)
  local given = {...}
  for k = 1, #given, 4 do
    local name, bytes, blob = unpack(given, k)
    if blob ~= '' and not is_being_written(blob) then return false end
    if blob == '' and redis.call('HLEN', payload(id, name)) ~= piece_count(bytes) - 1 then return false end
  end
  for k = 1, #given, 4 do
    local name, bytes, blob, content = unpack(given, k)
    redis.call('HSET', record(id), name .. '_bytes', bytes)
    if blob == '' then
      redis.call('HSET', payload(id, name), 0, content)
    else
      take_blob(id, name, blob, content)
    end
  end
  return true
end

local function erase(id)
  account(id, 0, 0, 0)
  for _, name in ipairs(PAYLOADS) do
    drop_blob(id, name)
    redis.call('UNLINK', payload(id, name))
  end
  redis.call('ZREM', '$drafts', id)
  redis.call('ZREM', '$bulky', id)
  redis.call('UNLINK', record(id))
end

-- The length and then, as in a commit, the blob and its checksums or else the first piece.
local function place_of(id, name)
  local bytes, blob = field(id, name .. '_bytes'), field(id, name .. '_blob')
  if not bytes then return false end
  return {bytes, blob or '', blob and field(id, name .. '_sums') or redis.call('HGET', payload(id, name), 0)}
end

-- Records with large payloads still in Redis.
function transitions.bulky()
  for _, id in ipairs(redis.call('ZRANGE', '$bulky', 0, 19)) do
    if not field(id, 'owner') then redis.call('ZREM', '$bulky', id) end
  end
  return redis.call('ZRANGE', '$bulky', 0, 19)
end

function transitions.leave_in_redis(id) redis.call('ZREM', '$bulky', id) end

function transitions.move(id, name, blob, sums)
  if not is_being_written(blob) then return end
  if not field(id, name .. '_bytes') or field(id, name .. '_blob') then return discard(blob) end
  take_blob(id, name, blob, sums)
  settle(id)
end
