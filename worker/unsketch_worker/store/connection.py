"""How both sides connect to Redis, and find the new primary after a failover.

A managed Redis keeps its address and points it elsewhere. Open connections stay on the old primary,
which then refuses the script as a replica. So after any error, all connections are made anew.
"""

from typing import Any
from urllib.parse import parse_qsl, urlsplit

import redis.asyncio
from redis import Redis, RedisError
from redis.asyncio.retry import Retry as AsyncRetry
from redis.backoff import NoBackoff
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import ReadOnlyError
from redis.retry import Retry

from unsketch.errors import UnsketchError
from unsketch_worker.store import replication, script

PATIENCE_SECONDS = 3
"""A silent server must show as an error within seconds."""
_OPTIONS: dict[str, Any] = {"socket_connect_timeout": 2, "socket_timeout": PATIENCE_SECONDS}
_CONNECTIONS = 16
_RESHAPING = {"decode_responses", "encoding", "legacy_responses"}


class Link:
    """Callers retry, as they must also watch for a request to stop."""

    def __init__(self, url: str) -> None:
        self.redis: Any = Redis.from_url(url, retry=Retry(NoBackoff(), 0), **_OPTIONS)
        self._script = self.redis.register_script(script.source())

    def transition(self, *arguments: Any) -> Any:
        try:
            return self._script(args=arguments)
        except RedisError:
            self.reset()
            raise

    def reset(self) -> None:
        pool = self.redis.connection_pool
        pool.update_active_connections_for_reconnect()
        pool.disconnect(inuse_connections=False)


class AsyncLink:
    def __init__(self, url: str) -> None:
        # The one retry replaces a pooled connection that a restart or failover has left stale.
        retry = AsyncRetry(NoBackoff(), 1, (RedisConnectionError, ReadOnlyError))
        self._pool: Any = redis.asyncio.BlockingConnectionPool.from_url(
            url, max_connections=_CONNECTIONS, timeout=PATIENCE_SECONDS, retry=retry, **_OPTIONS
        )
        self.redis: Any = redis.asyncio.Redis.from_pool(self._pool)
        self._script = self.redis.register_script(script.source())
        self.resets = 0
        self._replicas = replication.Replicas(self._mark_and_wait)

    async def transition(self, *arguments: Any) -> Any:
        try:
            return await self._script(args=arguments)
        except RedisError:
            await self.reset()
            raise

    async def confirmed_transition(self, *arguments: Any) -> tuple[Any, bool]:
        """Also says whether it would outlast a failover: False if replicas are online, but lag."""
        answer, history = await self.transition("marked", *arguments)
        return answer, not history or await self._replicas.confirm(history)

    async def lasting_transition(self, *arguments: Any) -> Any:
        """Raises UnconfirmedError if a failover could still undo it. It must be safe to repeat."""
        answer, is_safe = await self.confirmed_transition(*arguments)
        if not is_safe:
            raise replication.UnconfirmedError("No replica has confirmed the change.")
        return answer

    async def _mark_and_wait(self) -> list[Any]:
        pipeline = self.redis.pipeline(transaction=False)
        await self._script(args=["mark"], client=pipeline)
        pipeline.wait(1, round(1000 * replication.ROUND_SECONDS))
        return list(await pipeline.execute(raise_on_error=False))

    async def reset(self) -> None:
        self.resets += 1
        await self._pool.update_active_connections_for_reconnect()
        await self._pool.disconnect(inuse_connections=False)

    async def close(self) -> None:
        await self.redis.aclose()


def check_url(url: str) -> None:
    """Raise ValueError or TypeError for what would only fail at the first connection."""
    if _RESHAPING & dict(parse_qsl(urlsplit(url).query)).keys():
        raise UnsketchError(
            f"UNSKETCH_REDIS_URL sets one of {', '.join(sorted(_RESHAPING))}, which change how "
            "answers are read, and the service stores bytes. Remove it."
        )
    for kind in (Redis, redis.asyncio.Redis):
        pool: Any = kind.from_url(url).connection_pool
        pool.connection_class(**pool.connection_kwargs)
