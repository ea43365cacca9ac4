"""Blobs on S3, through obstore, which takes its endpoint and keys from the AWS_* variables."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from datetime import timedelta

from obstore.exceptions import BaseError
from obstore.store import S3Store

from unsketch_worker.blobs.backend import StorageError

_MARK = "unsketch-store"
_TIMEOUT, _CONNECTING = timedelta(seconds=20), timedelta(seconds=2)
"""The first lets a segment through at 4 Mbit/s."""
_ENDPOINTS = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")


class S3:
    capacity = math.inf

    def __init__(self, bucket: str, prefix: str) -> None:
        self.mark = f"the object {prefix}/{_MARK}"
        endpoint = next(filter(None, map(os.environ.get, _ENDPOINTS)), "")
        with _explained():
            self._store = S3Store(
                bucket,
                prefix=prefix,
                client_options={
                    "allow_http": endpoint.startswith("http://"),
                    "timeout": _TIMEOUT,
                    "connect_timeout": _CONNECTING,
                },
                # Callers retry, and meanwhile keep their lease or answer 503.
                retry_config={"max_retries": 2, "retry_timeout": _CONNECTING},
            )

    def establish(self) -> None:
        self.put(_MARK, b"While this object is here, unsketch takes the store for present.\n")

    def is_established(self) -> bool:
        return self._size(_MARK) is not None

    def put(self, name: str, data: bytes) -> None:
        with _explained():
            self._store.put(name, data, use_multipart=False)

    def get(self, name: str, start: int, stop: int) -> bytes | None:
        try:
            with _explained():
                return bytes(self._store.get_range(name, start=start, end=stop))
        except StorageError:
            # A range past the end is an error of no kind of its own.
            if (size := self._size(name)) is not None and size >= stop:
                raise
            return None if size is None else b""

    def _size(self, name: str) -> int | None:
        with _explained(), contextlib.suppress(FileNotFoundError):
            return self._store.head(name)["size"]
        return None

    def delete(self, name: str) -> None:
        with _explained(), contextlib.suppress(FileNotFoundError):
            self._store.delete(name)

    def listing(self) -> Iterator[tuple[str, float]]:
        with _explained():
            for batch in self._store.list(chunk_size=1000):
                yield from ((item["path"], item["last_modified"].timestamp()) for item in batch)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (BaseError, OSError, ValueError) as error:
        code = re.search(r"<Code>(\w+)</Code>", str(error))
        raise StorageError(code[1] if code else str(error).partition("\n")[0][:300]) from error
