"""Reaching the stores from a command, whether or not the service is running."""

import contextlib
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar

from redis import RedisError

from unsketch.errors import UnsketchError
from unsketch_service.launcher.embedded import EmbeddedServer
from unsketch_service.launcher.supervisor import embedded_store
from unsketch_service.settings import Settings
from unsketch_worker.blobs import StorageError
from unsketch_worker.settings import EMBEDDED_LOCK, blobs_beside
from unsketch_worker.store import readiness
from unsketch_worker.store.intake import OutcomeUnknownError
from unsketch_worker.store.jobs import JobStore
from unsketch_worker.store.storage import Addresses

_T = TypeVar("_T")


def is_there(settings: Settings) -> bool:
    return bool(settings.redis_url) or (settings.data_dir.expanduser() / EMBEDDED_LOCK).exists()


@contextlib.contextmanager
def existing(settings: Settings) -> Iterator[Addresses]:
    if not is_there(settings):
        raise UnsketchError(
            f"{settings.data_dir} holds no store. Name the service's folder with --data-dir, or "
            "its Redis in UNSKETCH_REDIS_URL."
        )
    with _reached(settings) as addresses:
        yield addresses


@contextlib.contextmanager
def made_if_need_be(settings: Settings) -> Iterator[Addresses]:
    with _reached(settings) as addresses:
        readiness.check(addresses)
        yield addresses


@contextlib.contextmanager
def _reached(settings: Settings) -> Iterator[Addresses]:
    """An embedded server that is not running is started for the while."""
    with contextlib.ExitStack() as stack:
        try:
            if settings.redis_url:
                yield settings.addresses
                return
            url = EmbeddedServer(settings.data_dir, 0).running_url()
            url = url or stack.enter_context(embedded_store(settings))[0].url
            blobs = settings.storage_url or blobs_beside(settings.data_dir)
            yield Addresses(url, blobs, settings.min_free_disk)
        except (RedisError, OutcomeUnknownError, StorageError) as error:
            which = "The blob store" if isinstance(error, StorageError) else "Redis"
            raise UnsketchError(
                f"{which} failed: {str(error).rstrip('.')}. Check it, and run this again, which "
                "is safe."
            ) from None


async def using(addresses: Addresses, work: Callable[[JobStore], Awaitable[_T]]) -> _T:
    async with contextlib.aclosing(JobStore(addresses)) as store:
        return await work(store)
