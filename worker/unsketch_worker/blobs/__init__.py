"""Bulk data outside Redis, in a folder or on S3.

A blob is written once under a new name, and never changed. It is cut into segments, each an object
of its own, so that every call is short, and S3 is left no unfinished multipart upload. Redis has a
checksum of each piece, and knows every name before it is written: `store/lua/blobs.lua`.
"""

from unsketch_worker.blobs.backend import StorageError
from unsketch_worker.blobs.store import Blobs, DamagedError, check_url

__all__ = ["Blobs", "DamagedError", "StorageError", "check_url"]
