"""Using the formats' own libraries, which are in an extra, and raise errors of many kinds."""

import importlib
import io
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from unsketch.errors import InvalidInputError
from unsketch.files.stored import Buffer

_DAMAGE = (EOFError, struct.error, zlib.error, zipfile.BadZipFile)
_SIGNS_OF_DAMAGE = re.compile(r"truncat|corrupt|damaged|broken|checksum|crc|invalid data", re.I)


def library(name: str, format_name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InvalidInputError(
            f"{format_name} files need {name}. Install unsketch with its extra: "
            'pip install ".[formats]".'
        ) from None


def damaged(format_name: str, cause: str) -> InvalidInputError:
    return InvalidInputError(f"The {format_name} file is damaged: {cause}. Save or copy it again.")


@contextmanager
def decoding(format_name: str) -> Iterator[None]:
    """A sound file may use what its decoder lacks, so only a sign of damage is called that."""
    try:
        yield
    except (InvalidInputError, MemoryError):
        raise
    except Exception as error:
        words = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if isinstance(error, FileNotFoundError) and error.filename:
            words = f"it needs {Path(error.filename).name}, which is not there"
        cause = re.sub(r"<[\w.]+ object at \w+>|[\x00-\x1f]", " ", words)[:300].strip(" .")
        if "imagecodecs" in cause or (format_name == "TIFF" and isinstance(error, ImportError)):
            library("imagecodecs", f"Such {format_name}")
        if isinstance(error, _DAMAGE) or _SIGNS_OF_DAMAGE.search(cause):
            raise damaged(format_name, cause) from error
        raise InvalidInputError(
            f"The {format_name} file cannot be read: {cause}. Copy it again if it is cut short, or "
            "save it in a plainer form."
        ) from error


def as_file(data: Buffer | memoryview) -> Any:
    """BytesIO would copy a mapped file."""
    return io.BytesIO(data) if isinstance(data, bytes) else _ViewReader(memoryview(data))


class _ViewReader(io.RawIOBase):
    def __init__(self, data: memoryview) -> None:
        self._data, self._position = data, 0

    def seekable(self) -> bool:
        return True

    readable = seekable

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, len(self._data))[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        chunk = self._data[self._position : self._position + len(target)]
        target[: len(chunk)] = chunk
        self._position += len(chunk)
        return len(chunk)
