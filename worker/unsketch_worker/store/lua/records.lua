#!lua flags=allow-oom,no-cluster
-- The first part of the one script: a job's record, and the indexes that follow it.
--
-- The record is the truth. allow-oom lets accepted jobs finish, and be deleted, in a full server.
-- Nothing has a time to live, so no volatile-* eviction policy can take it.
-- The names after dollar signs are filled in by script.py.

local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local transitions = {}
-- These are for the holder of the job's token. For anyone else they do nothing, and give nil.
local fenced = {}

local function record(id) return '$record' .. id end
local function field(id, name) return redis.call('HGET', record(id), name) end
local function amount(id, name) return tonumber(field(id, name) or 0) end
local function view(id) return redis.call('HMGET', record(id), $view) end
local function term(name) return tonumber(redis.call('HGET', '$terms', name) or 0) end
local function listing(scope, status) return '$listing' .. scope .. ':' .. status end

local function unpacked(table_)
  local flat = {}
  for name, value in pairs(table_) do
    flat[#flat + 1] = name
    flat[#flat + 1] = value
  end
  return unpack(flat)
end

local function is_visible(id, owner)
  return field(id, 'owner') == owner and tonumber(field(id, 'expires_at') or math.huge) > now
end

-- A script that fails keeps what it has written, so a refused message must not fail it.
local function announce(id, status) redis.pcall('PUBLISH', '$changes', id .. ' ' .. status) end

local function scopes(id)
  local owner, tag = field(id, 'owner'), field(id, 'tag')
  return {owner, tag and owner .. ':' .. tag or nil}
end

local function list(id, status)
  for _, scope in ipairs(scopes(id)) do
    redis.call('ZADD', listing(scope, status), field(id, 'number'), id)
  end
  if status == 'queued' then
    redis.call('ZADD', listing(field(id, 'owner'), 'results'), amount(id, 'result_bytes'), id)
  end
end

local function unlist(id, status)
  for _, scope in ipairs(scopes(id)) do redis.call('ZREM', listing(scope, status), id) end
  local owner = field(id, 'owner')
  if status ~= 'queued' then return end
  redis.call('ZREM', listing(owner, 'results'), id)
  if redis.call('EXISTS', listing(owner, status)) == 0 then redis.call('ZREM', '$turns', owner) end
end

-- Owners who were never served come first, in the order of their jobs.
local function join_turns(id)
  local owner = field(id, 'owner')
  redis.call('ZADD', '$turns', 'NX', redis.call('HGET', '$served', owner) or amount(id, 'number') - 2 ^ 40, owner)
end

local function index(id)
  local label = cjson.decode(field(id, 'spec')).label
  if type(label) == 'string' then redis.call('HSET', record(id), 'tag', redis.sha1hex(label)) end
  list(id, 'all')
  list(id, field(id, 'status'))
  redis.call('ZADD', listing(field(id, 'owner'), 'ids'), 0, id)
  if field(id, 'status') == 'queued' then join_turns(id) end
end

local function unindex(id)
  unlist(id, 'all')
  unlist(id, field(id, 'status'))
  redis.call('ZREM', listing(field(id, 'owner'), 'ids'), id)
end

local function set_status(id, status)
  unlist(id, field(id, 'status'))
  list(id, status)
  redis.call('HSET', record(id), 'status', status)
  announce(id, status)
end
