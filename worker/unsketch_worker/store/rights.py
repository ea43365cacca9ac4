"""What the service needs of a Redis, checked before any job depends on it."""

import logging

from redis import RedisError
from redis.exceptions import AuthenticationError, NoPermissionError, ResponseError

from unsketch.errors import UnsketchError
from unsketch_worker.store import keys
from unsketch_worker.store.connection import Link

_SAMPLES = (
    "BLMOVE k k LEFT RIGHT 1, DEL k, EVALSHA x 0, EXEC, EXISTS k, EXPIRE k 1, HDEL k f, HGET k f, "
    "HGETALL k, HINCRBY k f 1, HLEN k, HMGET k f, HSET k f 1, HSETNX k f 1, INFO, LLEN k, "
    "LPUSH k f, LRANGE k 0 1, LREM k 0 f, MULTI, PING, PUBLISH c f, RPUSH k f, SADD k f, SCAN 0, "
    "SCRIPT EXISTS x, SCRIPT LOAD x, SMEMBERS k, SREM k f, SUBSCRIBE c, TIME, UNLINK k, WAIT 1 1, "
    "ZADD k 1 f, ZCARD k, ZRANGE k 0 1, ZRANK k f, ZREM k f, ZSCORE k f"
)
"""A call of each command that is used, with k for a key and c for the channel."""
_PLACES = {"k": keys.COUNTERS, "c": keys.CHANGES}
_SCOPES = {
    "~unsketch:*": f"HSET {keys.COUNTERS} f 1",
    "~rq:*": "SADD rq:workers f",
    f"&{keys.CHANGES}": f"SUBSCRIBE {keys.CHANGES}",
}
_ASK = """#!lua flags=no-writes,allow-stale
local allowed = {}
for k, call in ipairs(ARGV) do
  local words = {}
  for word in call:gmatch('%S+') do words[#words + 1] = word end
  local is_known, is_allowed = pcall(redis.acl_check_cmd, unpack(words))
  allowed[k] = not is_known and -1 or is_allowed and 1 or 0
end
return allowed"""

_log = logging.getLogger("unsketch.store")


def _rules() -> dict[str, str]:
    """Each ACL rule, with a call that needs it."""
    rules = dict(_SCOPES)
    for sample in _SAMPLES.split(", "):
        words = [_PLACES.get(word, word) for word in sample.split()]
        name = "|".join(words[: 2 if words[0] == "SCRIPT" else 1])
        rules[f"+{name.lower()}"] = " ".join(words)
    return rules


def least_rights() -> list[str]:
    return list(_rules())


def _check_commands(unknown: list[str]) -> None:
    if needed := [name for name in unknown if name.isalpha() and name != "WAIT"]:
        raise UnsketchError(
            f"This Redis has {', '.join(needed)} renamed or removed. Drop that rename-command from "
            "its configuration."
        )
    if unknown:
        _log.warning("Redis has no WAIT, so a failover may lose what was acknowledged just before.")


def _missing(link: Link) -> list[str]:
    rules = _rules()
    try:
        answers = link.redis.evalsha(link.redis.script_load(_ASK), 0, *rules.values())
    except NoPermissionError:
        return ["+evalsha", "+script|load"]
    _check_commands([rule[1:].upper() for rule, n in zip(rules, answers, strict=True) if n < 0])
    denied = [rule for rule, allowed in zip(rules, answers, strict=True) if not allowed]
    # A call is denied for its command or for its key. Where all of a kind are, it is the key.
    for scope, name in (("~unsketch:*", keys.COUNTERS), (f"&{keys.CHANGES}", keys.CHANGES)):
        users = [rule for rule, call in rules.items() if rule[0] == "+" and name in call]
        if set(users) <= set(denied):
            denied = [rule for rule in denied if rule not in users or name == keys.CHANGES]
        elif scope in denied:
            denied.remove(scope)
    return denied


def check(url: str) -> bool:
    """Raise UnsketchError for a server that will never do. False if it does not answer now."""
    link = Link(url)
    try:
        missing = _missing(link)
        if not missing and link.redis.info("cluster").get("cluster_enabled"):
            raise UnsketchError(
                "This Redis is a node of a cluster, where one script cannot change all of a job. "
                "Point UNSKETCH_REDIS_URL at a single primary, which may have replicas."
            )
    except AuthenticationError:
        raise UnsketchError(
            "Redis refused the user name or password. Correct them in UNSKETCH_REDIS_URL."
        ) from None
    except ResponseError as error:
        if not any(sign in str(error) for sign in ("compiling", "unknown command", "DB index")):
            return False
        raise UnsketchError(
            f"This Redis cannot be used: {str(error)[:200]}. Point UNSKETCH_REDIS_URL at a "
            "database of Redis 7 or Valkey, with scripting."
        ) from None
    except RedisError:
        return False
    finally:
        link.redis.close()
    if missing:
        raise UnsketchError(
            f"The Redis user lacks rights. Grant them with: ACL SETUSER name {' '.join(missing)}"
        )
    return True
