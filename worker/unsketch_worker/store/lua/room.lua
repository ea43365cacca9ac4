-- Whether there is room: within the budget for all that is held anywhere, within Redis' memory, and
-- within the owner's share of each.

local memory
local function memory_now()
  if not memory then
    local info = redis.call('INFO', 'memory')
    memory = {
      used = tonumber(info:match('\nused_memory:(%d+)')),
      limit = math.floor($usable_share * (info:match('\nmaxmemory:(%d+)') or 0)),
      is_evicting = info:match('\nmaxmemory_policy:allkeys'),
    }
  end
  return memory
end

local function entry(ledger, owner) return tonumber(redis.call('HGET', ledger, owner) or 0) end

local function total(ledger)
  local flat, sum = redis.call('HGETALL', ledger), 0
  for k = 2, #flat, 2 do sum = sum + flat[k] end
  return sum
end

-- In bytes, where 0 is none: all owners' and one's, first of the budget and then of the memory.
local function limits_now()
  local budget, usable, share = term('budget'), memory_now().limit, term('share')
  if share == 0 then share = 1 end
  return {budget, math.ceil(share * budget), usable, math.ceil(share * usable)}
end

-- The first limit that so many more bytes would pass. With no owner, were the store empty.
local function limit_in_the_way(limits, owner, in_redis, in_blobs)
  local needs, taken = {in_redis + in_blobs, in_redis + in_blobs, in_redis, in_redis}, {0, 0, 0, 0}
  if owner then
    taken = {
      total('$usage') + total('$stored'),
      entry('$usage', owner) + entry('$stored', owner),
      memory_now().used + entry('$counters', 'reserved'),
      entry('$usage', owner),
    }
  end
  local reasons = {'budget', 'budget share', 'full', 'store share'}
  for _, k in ipairs({2, 4, 1, 3}) do
    local is_share_of_all = k % 2 == 0 and limits[k] == limits[k - 1]
    if limits[k] > 0 and needs[k] > 0 and taken[k] + needs[k] > limits[k] and not is_share_of_all then
      return {reasons[k], limits[k], needs[k]}
    end
  end
end

local function never_fits(in_redis, in_blobs, result_bytes, measurements)
  local more, more_stored = growth(result_bytes, measurements)
  local passed = limit_in_the_way(limits_now(), nil, in_redis + more, in_blobs + more_stored)
  return passed and {'never: ' .. passed[1], passed[2], passed[3]}
end

-- Nothing is reserved for a job that is queued. But what comes in leaves room for the largest result
-- of the owner's, or the queue could fill the store and never start.
local function lack_of_room(owner, in_redis, in_blobs, result_bytes, measurements)
  if memory_now().limit > 0 and memory_now().is_evicting then return {'evicting'} end
  local largest = redis.call('ZRANGE', listing(owner, 'results'), -1, -1, 'WITHSCORES')[2]
  local more, more_stored = growth(math.max(result_bytes, largest or 0), measurements)
  return never_fits(in_redis, in_blobs, result_bytes, measurements)
    or limit_in_the_way(limits_now(), owner, in_redis + more, in_blobs + more_stored)
end

-- What was accepted once is held to no share.
local function lack_of_room_to_restore(owner, in_redis, in_blobs)
  local limits = limits_now()
  return limit_in_the_way({limits[1], 0, limits[3], 0}, owner, in_redis, in_blobs)
end

-- A limit that was lowered since the job was accepted does not hold it back.
local function has_room_to_start(id)
  local more, more_stored = growth_of(id)
  if more + more_stored <= $inline_bytes or not field(id, 'limits') then return true end
  local limits, accepted = limits_now(), cjson.decode(field(id, 'limits'))
  for k, limit in ipairs(limits) do
    limits[k] = math.min(limit, accepted[k]) > 0 and math.max(limit, accepted[k]) or 0
  end
  return not limit_in_the_way(limits, field(id, 'owner'), more, more_stored)
end

-- The API's settings that workers go by too.
function transitions.set_terms(given)
  for name, value in pairs(cjson.decode(given)) do
    if redis.call('HGET', '$terms', name) ~= value then redis.call('HSET', '$terms', name, value) end
  end
end

function transitions.would_fit(terms, in_redis, in_blobs, result_bytes, measurements)
  transitions.set_terms(terms)
  return never_fits(tonumber(in_redis), tonumber(in_blobs), tonumber(result_bytes), tonumber(measurements))
end

function transitions.usage(...)
  local rows = {}
  for k, owner in ipairs({...}) do
    rows[k] = {
      redis.call('ZCARD', listing(owner, 'queued')),
      redis.call('ZCARD', listing(owner, 'running')),
      entry('$usage', owner),
      entry('$stored', owner),
      entry('$run_ms', owner),
    }
  end
  return {memory_now().limit, rows}
end
