"""What owners may take, and what they have taken."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

from unsketch_worker.store.connection import AsyncLink


@dataclass(frozen=True)
class Policy:
    """The API's settings that bear on every job. They are kept in Redis, for the workers."""

    has_blobs: bool = False
    budget: int = 0
    """In bytes, for all that is held in either store. Here 0 stands for no limit."""
    share: float = 1.0
    """Each owner's, of the budget and of Redis' memory."""
    max_running: int = 0
    """Per owner."""

    def as_text(self) -> str:
        return json.dumps({name: str(value + 0) for name, value in vars(self).items()})


@dataclass(frozen=True)
class Account:
    queued: int
    running: int
    memory_bytes: int
    """In Redis, held or reserved."""
    blob_bytes: int
    run_ms: int


async def read(link: AsyncLink, owners: Sequence[str]) -> tuple[int, list[Account]]:
    """Also gives the memory that jobs may take in Redis, or 0 if that has no limit."""
    usable, rows = await link.transition("usage", *owners)
    return usable, [Account(*row) for row in rows]
