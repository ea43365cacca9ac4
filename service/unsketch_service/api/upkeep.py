"""What an API process does in the background. Idle workers reconcile too, but all may be busy."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import partial

from redis import RedisError

from unsketch.errors import UnsketchError
from unsketch_service.api.context import Context
from unsketch_worker.blobs import StorageError
from unsketch_worker.store import housekeeping, readiness
from unsketch_worker.store.script import RECONCILE_SECONDS

_PROBE_SECONDS, _SURVEY_SECONDS = 5, 3600

_log = logging.getLogger("unsketch.api")


async def run(context: Context) -> None:
    await asyncio.gather(_repeat(partial(_reconcile, context)), _once_redis_answers(context))


async def _repeat(
    work: Callable[[], Awaitable[object]], seconds: float = RECONCILE_SECONDS
) -> None:
    """Work that gives a true value has more to do at once."""
    while True:
        try:
            pause = 0 if await work() else seconds
        except (RedisError, StorageError):
            pause = min(seconds, _PROBE_SECONDS)
        except Exception:
            _log.exception("upkeep failed")
            pause = max(seconds, _PROBE_SECONDS)
        await asyncio.sleep(pause)


async def _reconcile(context: Context) -> None:
    await context.store.link.transition("set_terms", context.policy.as_text())
    await context.store.reconcile(context.settings.lease_seconds)
    # Again and again, since another API may not yet know the tenants' names.
    for tenant in context.tenants.named:
        await context.store.adopt(tenant.owner, tenant.adopts)


async def _once_redis_answers(context: Context) -> None:
    """That may be long after the start."""
    store, storage = context.store, context.store.storage
    while not await _is_ready(context):
        await asyncio.sleep(RECONCILE_SECONDS)
    duties = [_repeat(store.upgrade)]
    if storage.has_blobs:
        duties += [
            _repeat(partial(_probe, context), _PROBE_SECONDS),
            _repeat(partial(housekeeping.sweep, store.link, storage)),
            _repeat(partial(asyncio.to_thread, housekeeping.move_some, storage)),
            _repeat(
                partial(asyncio.to_thread, housekeeping.find_orphans, storage), _SURVEY_SECONDS
            ),
        ]
    await asyncio.gather(*duties)


async def _is_ready(context: Context) -> bool:
    try:
        if not await asyncio.to_thread(readiness.check, context.settings.addresses):
            return False
        if not await context.store.is_durable():
            _log.warning("Redis will lose jobs in a crash. Set appendonly yes, appendfsync always.")
        (usage, *_) = await context.usage(context.tenants.all)
        if context.policy.share < 1 and usage.limits.bytes is None:
            _log.warning(
                "Tenants' shares of the store are not kept, as it has no limit. Set Redis' "
                "maxmemory, or UNSKETCH_MAX_STORAGE_BYTES."
            )
    except UnsketchError as error:
        _log.error(str(error))
        await asyncio.sleep(10 * RECONCILE_SECONDS)
        return False
    except RedisError:
        return False
    return True


async def _probe(context: Context) -> None:
    def capacity() -> float:
        (blobs := context.store.storage.blobs()).check_presence()
        return blobs.backend.capacity

    try:
        context.capacity, trouble = await asyncio.to_thread(capacity), None
    except StorageError as error:
        trouble = str(error)
    if trouble and not context.storage_trouble:
        _log.error("the blob store is away", extra={"error": trouble})
    elif context.storage_trouble and not trouble:
        _log.info("the blob store is back")
    context.storage_trouble = trouble
