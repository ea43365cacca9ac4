"""Keeping Redis and the blob store in step: sweeping, and moving bulk data out of Redis."""

import asyncio
import contextlib
import itertools
import logging

from unsketch_worker.blobs import DamagedError
from unsketch_worker.blobs.store import SEGMENT_BYTES
from unsketch_worker.store import keys, payloads
from unsketch_worker.store.connection import AsyncLink
from unsketch_worker.store.storage import GoneError, Storage, Stored

_ORPHAN_SECONDS = 3600
"""A blob that Redis does not know is left this long, in case the Redis asked is a deposed one."""
_BATCH = 200

_log = logging.getLogger("unsketch.store")


async def sweep(link: AsyncLink, storage: Storage) -> int:
    """Delete blobs that no record needs, and say how many."""
    due = await link.transition("condemn")
    # After a failover to a replica that lags, its records would need them again.
    if not (due and (await link.confirmed_transition("hold"))[1]):
        return 0

    def delete() -> None:
        blobs = storage.blobs()
        blobs.check_presence()
        for blob in due:
            blobs.delete(blob.decode())

    await asyncio.to_thread(delete)
    await link.transition("forget", *due)
    return len(due)


def find_orphans(storage: Storage) -> None:
    """Look through the whole store for blobs whose names Redis has lost. `sweep` deletes them."""
    names = storage.blobs().older_than(_ORPHAN_SECONDS)
    while batch := set(itertools.islice(names, _BATCH)):
        storage.link.transition("disown", *batch)


def move_some(storage: Storage) -> int:
    """Copy large payloads from Redis to blobs. The pieces go only as their blob is committed."""
    link, moved = storage.link, 0
    for record_id in map(bytes.decode, link.transition("bulky")):
        for name in payloads.NAMES:
            size, blob = link.redis.hmget(keys.RECORD + record_id, f"{name}_bytes", f"{name}_blob")
            if storage.takes(int(size or 0)) and not blob:
                with contextlib.suppress(GoneError):
                    moved += _move(Stored(storage, record_id, name, int(size), "", b""))
    return moved


def _move(payload: Stored) -> bool:
    link, sums = payload.storage.link, ""
    blobs, blob = payload.storage.begin_blob(payload.record_id, payload.name, payload.size)
    try:
        for segment, start in enumerate(range(0, payload.size, SEGMENT_BYTES)):
            sums += blobs.put(
                blob, segment, b"".join(payload.between(start, start + SEGMENT_BYTES))
            )
            link.transition("hold", blob)
    except DamagedError as error:
        _log.error(f"a payload cannot be moved: {error}", extra={"job_id": payload.record_id})
        link.transition("leave_in_redis", payload.record_id)
        return False
    link.transition("move", payload.record_id, payload.name, blob, sums)
    return True
