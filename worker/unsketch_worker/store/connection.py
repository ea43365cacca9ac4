"""How both sides connect to Redis, and find the new primary after a failover.

A managed Redis keeps its address and points it elsewhere. Open connections stay on the old primary,
which then refuses the script as a replica. So after any error, all connections are made anew.
"""

from typing import Any

import redis.asyncio
from redis import Redis, RedisError
from redis.asyncio.retry import Retry as AsyncRetry
from redis.backoff import NoBackoff
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import ReadOnlyError
from redis.retry import Retry

from unsketch_worker.store import script

PATIENCE_SECONDS = 3
"""A silent server must show as an error within seconds."""
_OPTIONS: dict[str, Any] = {"socket_connect_timeout": 2, "socket_timeout": PATIENCE_SECONDS}
_CONNECTIONS = 16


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
        self.redis.connection_pool.disconnect()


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

    async def transition(self, *arguments: Any) -> Any:
        try:
            return await self._script(args=arguments)
        except RedisError:
            await self.reset()
            raise

    async def replicated_transition(self, *arguments: Any) -> tuple[Any, bool]:
        """Also says whether a replica has it, for which it waits up to two seconds."""
        pipeline = self.redis.pipeline(transaction=False)
        await self._script(args=arguments, client=pipeline)
        answer, replicas = await pipeline.wait(1, 2000).execute(raise_on_error=False)
        if isinstance(answer, Exception):
            raise answer
        return answer, isinstance(replicas, int) and replicas > 0

    async def reset(self) -> None:
        self.resets += 1
        await self._pool.update_active_connections_for_reconnect()
        await self._pool.disconnect(inuse_connections=False)

    async def close(self) -> None:
        await self.redis.aclose()


def check_url(url: str) -> None:
    """Raise ValueError or TypeError for what would only fail at the first connection."""
    for kind in (Redis, redis.asyncio.Redis):
        pool: Any = kind.from_url(url).connection_pool
        pool.connection_class(**pool.connection_kwargs)
