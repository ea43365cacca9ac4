"""Learning whether a replica has what was just written.

WAIT blocks its connection, so one at a time serves all who ask. It covers its connection's last
write and all before, so each round first writes a mark.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any

from redis import RedisError

PATIENCE_SECONDS = 2
ROUND_SECONDS = 0.25


class FailedOverError(RedisError):
    """The server that was asked is not the one that took the write."""


class UnconfirmedError(RedisError):
    """The primary has made the change, and no replica has it yet."""


class Replicas:
    def __init__(self, mark_and_wait: Callable[[], Awaitable[list[Any]]]) -> None:
        self._mark_and_wait, self._started = mark_and_wait, 0.0
        self._round: asyncio.Task[tuple[bytes | None, bool] | RedisError] | None = None

    async def confirm(self, history: bytes) -> bool:
        """`history` names the primary that took the write, as `mark` in the script gives it."""
        asked = time.monotonic()
        while time.monotonic() < asked + PATIENCE_SECONDS:
            if self._round is None or self._round.done():
                self._started, self._round = time.monotonic(), asyncio.create_task(self._wait())
            covers_the_write = self._started >= asked
            outcome = await asyncio.shield(self._round)
            if covers_the_write:
                if isinstance(outcome, RedisError):
                    raise outcome
                if outcome[0] not in (None, history):
                    raise FailedOverError("Redis has failed over.")
                if outcome[0] and outcome[1]:
                    return True
        return False

    async def _wait(self) -> tuple[bytes | None, bool] | RedisError:
        try:
            history, count = await self._mark_and_wait()
        except RedisError as error:
            return error
        if isinstance(history, RedisError):
            return history
        # A server without WAIT was warned of at the start.
        return history, "unknown command" in str(count) or (isinstance(count, int) and count > 0)
