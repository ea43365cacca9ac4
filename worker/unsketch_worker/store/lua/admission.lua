-- How a job comes in: `admit` says whether it may, and reserves room if its payloads are to follow;
-- `put_draft` stores each piece; and `submit` commits them. Until then it is no job.

local function is_draft(id) return redis.call('ZSCORE', '$drafts', id) end

local function record_bytes(fields) return $record_bytes + text_bytes(fields.spec, fields.source or false) end

-- The answer to a submission that is to make no new job, if it is one.
local function obstacle(id, fields, terms)
  -- The connection may have dropped after an earlier try of this very call.
  if field(id, 'owner') then return {'created', report(id)} end
  -- One from a backup comes in even so, since its jobs name that very record.
  local twin = fields.digest and not fields.created_at and named(fields.owner, fields.digest)
  if twin then
    touch(twin)
    return {'repeat', report(twin)}
  end
  for _, key in ipairs(terms.idempotency) do
    local earlier = redis.call('HGET', '$idempotency', key)
    if earlier and is_visible(earlier, fields.owner) then
      if field(earlier, 'fingerprint') ~= fields.fingerprint then return {'conflict'} end
      return {'repeat', report(earlier)}
    end
  end
  if terms.calibration ~= '' then fields.calibration = named(fields.owner, terms.calibration) or '' end
  if fields.calibration and not field(fields.calibration, 'digest') then return {'no calibration'} end
  if terms.own_queue < terms.queue and redis.call('ZCARD', listing(fields.owner, 'queued')) >= terms.own_queue then
    return {'queue share', terms.own_queue}
  end
  if redis.call('ZCARD', '$queued') >= terms.queue then return {'busy'} end
  if is_draft(id) then return nil end
  transitions.set_terms(terms.policy)
  local in_redis, result_bytes = terms.in_redis + record_bytes(fields), tonumber(fields.result_bytes or 0)
  if fields.created_at then return lack_of_room_to_restore(fields.owner, in_redis, terms.in_blobs) end
  return lack_of_room(fields.owner, in_redis, terms.in_blobs, result_bytes, terms.in_redis)
    or (terms.disk_full and {'disk'})
end

local function keep_draft(id) redis.call('ZADD', '$drafts', now + $draft_ms, id) end

function transitions.admit(id, fields, terms)
  fields, terms = cjson.decode(fields), cjson.decode(terms)
  local answer = obstacle(id, fields, terms)
  if answer then return answer end
  if terms.is_drafted then
    redis.call('HSET', record(id), 'drafter', fields.owner)
    account(id, terms.in_redis + record_bytes(fields), amount(id, 'held'), terms.in_blobs)
    keep_draft(id)
  end
  return {'admitted', now}
end

function transitions.put_draft(id, ...)
  if not is_draft(id) then return false end
  put(id, ...)
  keep_draft(id)
  return now
end

-- The draft goes on, and so do the blobs that are being written for it.
function transitions.hold_draft(id, ...)
  if not is_draft(id) then return false end
  transitions.hold(...)
  keep_draft(id)
  return now
end

function transitions.abandon(id, ...)
  for _, blob in ipairs({...}) do
    if is_being_written(blob) then discard(blob) end
  end
  if is_draft(id) then erase(id) end
end

-- A job from a backup goes between those that were submitted before and after it.
local function number_by_age(owner, created_at)
  local all, low = listing(owner, 'all'), 0
  local count = redis.call('ZCARD', all)
  local high = count
  while low < high do
    local middle = math.floor((low + high) / 2)
    local is_older = amount(redis.call('ZRANGE', all, middle, middle)[1], 'created_at') <= created_at
    if is_older then low = middle + 1 else high = middle end
  end
  if low == count then return nil end
  local function score(rank) return tonumber(redis.call('ZRANGE', all, rank, rank, 'WITHSCORES')[2]) end
  local before = low > 0 and score(low - 1) or 0
  return before + math.min(2 ^ -20, (score(low) - before) / 2)
end

local function take_key(id, key)
  local holder = redis.call('HGET', '$idempotency', key)
  local is_kept = holder and is_visible(holder, field(holder, 'owner') or '')
  if not (is_kept and amount(holder, 'created_at') > amount(id, 'created_at')) then
    redis.call('HSET', '$idempotency', key, id)
  end
end

-- Past its `deadline` a commit is void, so that one whose answer never came cannot land later.
function transitions.submit(id, fields, terms, deadline, ...)
  fields, terms = cjson.decode(fields), cjson.decode(terms)
  local answer = obstacle(id, fields, terms)
  if not answer and (now > tonumber(deadline) or not commit_payloads(id, ...)) then
    answer = {'interrupted'}
  end
  if answer then
    transitions.abandon(id)
    return answer
  end
  redis.call('HSET', record(id), 'created_at', now, 'id', id)
  if not fields.digest then
    local submitted = redis.call('HINCRBY', '$counters', 'submitted', 1)
    local number = fields.created_at and number_by_age(fields.owner, tonumber(fields.created_at)) or submitted
    redis.call('HSET', record(id), 'attempts', 0, 'status', 'queued', 'number', number)
    redis.call('HSET', record(id), 'limits', cjson.encode(limits_now()))
  end
  redis.call('HSET', record(id), unpacked(fields))
  redis.call('HDEL', record(id), 'drafter')
  redis.call('ZREM', '$drafts', id)
  settle(id)
  if fields.digest then
    shelve(id, fields)
    return {'created', report(id)}
  end
  if fields.idempotency then take_key(id, fields.idempotency) end
  if fields.calibration then pin(id, fields.calibration) end
  index(id)
  -- A job from a backup may have ended already.
  if fields.expires_at then
    redis.call('ZADD', '$expiries', fields.expires_at, id)
  else
    dispatch(id, 'RPUSH')
  end
  return {'created', report(id)}
end
