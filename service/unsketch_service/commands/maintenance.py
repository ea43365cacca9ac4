"""Backup and restore, on whichever store the settings name."""

import asyncio
import contextlib
import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from redis import RedisError

from unsketch.display.progress import counting
from unsketch.errors import UnsketchError
from unsketch.files.atomic import replacing
from unsketch_service.launcher.embedded import EmbeddedServer
from unsketch_service.launcher.supervisor import embedded_store
from unsketch_service.policy.tenants import EVERYONE
from unsketch_service.settings import Settings
from unsketch_service.web import refusals
from unsketch_worker.store import backup
from unsketch_worker.store.intake import OutcomeUnknownError, RefusedError


def back_up(settings: Settings, path: Path) -> int:
    if settings.redis_url is None and not (settings.data_dir.expanduser() / "store.lock").exists():
        raise UnsketchError(
            f"{settings.data_dir} holds no store. Name the service's folder with --data-dir, or "
            "its Redis in UNSKETCH_REDIS_URL."
        )
    with _store(settings) as url, _private(), replacing(path) as file, counting("jobs") as advance:
        return backup.write(url, file, advance)


def restore(settings: Settings, path: Path) -> Counter[str]:
    with path.open("rb") as file, _store(settings) as url, counting("jobs") as advance:
        try:
            return asyncio.run(backup.restore(url, file, advance))
        except RefusedError as refusal:
            cause = refusals.explained(refusal, EVERYONE).detail
            raise UnsketchError(f"{cause} Then restore again, which adds the rest.") from None


@contextlib.contextmanager
def _private() -> Iterator[None]:
    """A backup holds every tenant's data."""
    before = os.umask(0o077)
    try:
        yield
    finally:
        os.umask(before)


@contextlib.contextmanager
def _store(settings: Settings) -> Iterator[str]:
    """The URL. An embedded server that is not running is started for the while."""
    with contextlib.ExitStack() as stack:
        url = settings.store_url if settings.redis_url else None
        url = url or EmbeddedServer(settings.data_dir, 0).running_url()
        try:
            yield url or stack.enter_context(embedded_store(settings))[0].url
        except (RedisError, OutcomeUnknownError) as error:
            raise UnsketchError(
                f"Redis failed: {error}. Check it, and run this again, which is safe."
            ) from None
