"""What every process checks of its two stores as it starts."""

import logging

from redis import RedisError

from unsketch_worker.blobs import StorageError
from unsketch_worker.store import rights
from unsketch_worker.store.connection import Link
from unsketch_worker.store.storage import Addresses, Storage

_log = logging.getLogger("unsketch.store")


def check(addresses: Addresses) -> bool:
    """Raise UnsketchError for stores that will never do. False if Redis does not answer now."""
    if not rights.check(addresses.redis):
        return False
    link = Link(addresses.redis)
    try:
        Storage(link, addresses).prepare()
    except StorageError as error:  # It may come back, and small jobs do without it.
        _log.error(f"The blob store is away: {error}. Check UNSKETCH_STORAGE_URL.")
    except RedisError:
        return False
    finally:
        link.redis.close()
    return True
