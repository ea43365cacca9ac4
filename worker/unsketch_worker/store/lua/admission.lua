-- How a job comes in: `admit` says whether it may, and reserves room if pieces are to follow;
-- `put_draft` stores each; and `submit` commits them. Until then it is no job.

local function is_draft(id) return redis.call('ZSCORE', '$drafts', id) end

local function lack_of_room(owner, terms)
  local info = redis.call('INFO', 'memory')
  local limit = $usable_share * (info:match('\nmaxmemory:(%d+)') or 0)
  if limit == 0 then return nil end
  if info:match('\nmaxmemory_policy:allkeys') then return {'evicting'} end
  local share = math.floor(terms.share * limit)
  if terms.share < 1 and (redis.call('HGET', '$usage', owner) or 0) + terms.bytes > share then
    return {'store share', share, terms.bytes}
  end
  local taken = info:match('\nused_memory:(%d+)') + (redis.call('HGET', '$counters', 'reserved') or 0)
  if taken + terms.bytes > limit then return {'full', math.floor(limit), terms.bytes} end
end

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
  if terms.share < 1 and redis.call('ZCARD', listing(fields.owner, 'queued')) >= terms.own_queue then
    return {'queue share', terms.own_queue}
  end
  if redis.call('ZCARD', '$queued') >= terms.queue then return {'busy'} end
  if is_draft(id) then return nil end
  return terms.disk_full and {'disk'} or lack_of_room(fields.owner, terms)
end

local function keep_draft(id) redis.call('ZADD', '$drafts', now + $draft_ms, id) end

function transitions.admit(id, fields, terms)
  fields, terms = cjson.decode(fields), cjson.decode(terms)
  local answer = obstacle(id, fields, terms)
  if answer then return answer end
  if terms.in_pieces then
    redis.call('HSET', record(id), 'drafter', fields.owner)
    account(id, terms.bytes, amount(id, 'held'))
    keep_draft(id)
  end
  return {'admitted', now, redis.call('INFO', 'replication'):find('state=online') and 1 or 0}
end

function transitions.put_draft(id, ...)
  if not is_draft(id) then return false end
  put(id, ...)
  keep_draft(id)
  return now
end

function transitions.abandon(id)
  if is_draft(id) then erase(id) end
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
    local number = redis.call('HINCRBY', '$counters', 'submitted', 1)
    redis.call('HSET', record(id), 'attempts', 0, 'status', 'queued', 'number', number)
  end
  redis.call('HSET', record(id), unpacked(fields))
  redis.call('HDEL', record(id), 'drafter')
  redis.call('ZREM', '$drafts', id)
  account(id, terms.bytes, amount(id, 'held'))
  settle(id)
  if fields.digest then
    shelve(id, fields)
    return {'created', report(id)}
  end
  if fields.idempotency then redis.call('HSET', '$idempotency', fields.idempotency, id) end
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
