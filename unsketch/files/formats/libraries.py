"""Using the formats' own libraries, which are in an extra, and raise errors of many kinds."""

import importlib
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from unsketch.errors import InvalidInputError


def library(name: str, format_name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InvalidInputError(
            f"{format_name} files need {name.partition('.')[0]}. Install unsketch with its extra: "
            'pip install ".[formats]".'
        ) from None


@contextmanager
def damaged(format_name: str) -> Iterator[None]:
    try:
        yield
    except (InvalidInputError, MemoryError):
        raise
    except Exception as error:
        message = f"The {format_name} file is damaged. Save or copy it again."
        raise InvalidInputError(message) from error


class ViewReader(io.RawIOBase):
    """A file on a memory view. BytesIO would copy it."""

    def __init__(self, data: memoryview) -> None:
        self._data, self._position = data, 0

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, len(self._data))[whence])
        return self._position

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        chunk = self.read(len(target))
        target[: len(chunk)] = chunk
        return len(chunk)

    def read(self, size: int = -1) -> bytes:
        chunk = bytes(self._data[self._position : None if size < 0 else self._position + size])
        self._position += len(chunk)
        return chunk
