"""What an API process does in the background. Idle workers reconcile too, but all may be busy."""

import asyncio
import contextlib
import logging

from redis import RedisError

from unsketch.errors import UnsketchError
from unsketch_service.api.context import Context
from unsketch_worker.store import rights
from unsketch_worker.store.script import RECONCILE_SECONDS

_log = logging.getLogger("unsketch.api")


async def run(context: Context) -> None:
    await asyncio.gather(_reconcile(context), _prepare(context))


async def _reconcile(context: Context) -> None:
    while True:
        with contextlib.suppress(RedisError):
            await context.store.reconcile(context.settings.lease_seconds)
            # Again and again, since another API may not yet know the tenants' names.
            for tenant in context.tenants.named:
                await context.store.adopt(tenant.owner, tenant.adopts)
        await asyncio.sleep(RECONCILE_SECONDS)


async def _prepare(context: Context) -> None:
    """Once Redis answers, which may be long after the start."""
    while True:
        try:
            if await asyncio.to_thread(rights.check, context.settings.store_url):
                await context.store.upgrade()
                if not await context.store.is_durable():
                    _log.warning(
                        "Redis will lose jobs in a crash. Set appendonly yes, appendfsync always."
                    )
                return
        except UnsketchError as error:
            _log.error(str(error))
            await asyncio.sleep(10 * RECONCILE_SECONDS)
        except RedisError:
            pass
        await asyncio.sleep(RECONCILE_SECONDS)
