-- Payloads, and the room that they take.
--
-- A payload is a hash of pieces, and counts once the record has its length. A job is `charged` for
-- all that it may come to hold. What it does not yet hold is reserved.

local PAYLOADS = {$payloads}

local function payload(id, name) return '$payload' .. id .. ':' .. name end
local function piece_count(bytes) return math.ceil(bytes / $piece_bytes) end

local function account(id, charged, held)
  local owner, before = field(id, 'owner') or field(id, 'drafter'), amount(id, 'charged')
  local reserved = math.max(charged - held, 0) - math.max(before - amount(id, 'held'), 0)
  if reserved ~= 0 then redis.call('HINCRBY', '$counters', 'reserved', reserved) end
  if charged ~= before and redis.call('HINCRBY', '$usage', owner, charged - before) <= 0 then
    redis.call('HDEL', '$usage', owner)
  end
  redis.call('HSET', record(id), 'charged', charged, 'held', held)
end

-- Drop the pieces that were never committed, and count the rest.
local function settle(id)
  local held = $record_bytes
  for _, name in ipairs(PAYLOADS) do
    local bytes = field(id, name .. '_bytes')
    if bytes then held = held + bytes else redis.call('UNLINK', payload(id, name)) end
  end
  account(id, field(id, 'finished_at') and held or math.max(amount(id, 'charged'), held), held)
end

local function put(id, name, number, piece)
  if redis.call('HSET', payload(id, name), number, piece) == 1 then
    account(id, amount(id, 'charged'), amount(id, 'held') + #piece)
  end
end

-- A commit brings each payload's name, length and first piece, so a small one needs no other call.
-- A failover may have lost later pieces; then nothing is committed.
local function commit_payloads(id, ...)
  local given = {...}
  for k = 1, #given, 3 do
    if redis.call('HLEN', payload(id, given[k])) ~= piece_count(given[k + 1]) - 1 then
      return false
    end
  end
  for k = 1, #given, 3 do
    redis.call('HSET', payload(id, given[k]), 0, given[k + 2])
    redis.call('HSET', record(id), given[k] .. '_bytes', given[k + 1])
  end
  return true
end

local function erase(id)
  account(id, 0, 0)
  for _, name in ipairs(PAYLOADS) do redis.call('UNLINK', payload(id, name)) end
  redis.call('ZREM', '$drafts', id)
  redis.call('UNLINK', record(id))
end
