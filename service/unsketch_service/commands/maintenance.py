"""Backups, on whichever stores the settings name."""

import asyncio
from collections import Counter
from pathlib import Path

from unsketch.display.progress import counting
from unsketch.errors import UnsketchError
from unsketch.files.atomic import replacing
from unsketch_service.commands import stores
from unsketch_service.policy.tenants import EVERYONE
from unsketch_service.settings import Settings
from unsketch_service.web import refusals
from unsketch_worker.store.backups import archive, restoring, writing
from unsketch_worker.store.intake import RefusedError

_PRIVATE = 0o600
"""A backup holds every tenant's data."""


def back_up(settings: Settings, path: Path) -> writing.Copied:
    with (
        stores.existing(settings) as addresses,
        replacing(path, _PRIVATE) as file,
        counting("jobs") as advance,
    ):
        return writing.write(addresses, file, advance)


def restore(settings: Settings, path: Path) -> Counter[str]:
    with path.open("rb") as file:
        with archive.opened(file):  # No store is made for a file that is no backup.
            pass
        with stores.made_if_need_be(settings) as addresses, counting("jobs") as advance:
            try:
                return asyncio.run(
                    stores.using(addresses, lambda store: restoring.restore(store, file, advance))
                )
            except RefusedError as refusal:
                cause = refusals.explained(refusal, EVERYONE).detail
                raise UnsketchError(f"{cause} Then restore again, which adds the rest.") from None


def verify(path: Path) -> Counter[str]:
    with path.open("rb") as file, counting("jobs") as advance:
        return archive.verify(file, advance)
