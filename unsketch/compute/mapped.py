"""Tensors that lie in a file, and take little memory however large they are."""

import contextlib
import mmap
import tempfile
import threading
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

from unsketch.compute.arrays import Array

_IN_MEMORY_BYTES = 32 << 20
_TRIM_SECONDS = 0.005


class Mapped(mmap.mmap):
    """A file that is only read, so its pages can be dropped at any time."""

    @classmethod
    def of(cls, file: IO[bytes]) -> "Mapped":
        file.flush()
        return cls(file.fileno(), 0, access=mmap.ACCESS_READ)


def joined(parts: Iterable[Array], *, may_spill: bool = True) -> Array:
    """Along their first mode. What would be large goes to a temporary file as it comes."""
    with tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES if may_spill else 0) as file:
        for part in parts:
            file.write(np.ascontiguousarray(part).data)
        if may_spill and file.tell() > _IN_MEMORY_BYTES:
            data: Any = Mapped.of(file)
        else:
            file.seek(0)
            data = file.read()
    return np.frombuffer(data, part.dtype).reshape(-1, *part.shape[1:])


@contextlib.contextmanager
def trimmed(tensor: Array) -> Iterator[None]:
    """For a block that walks it. Every page that was read would else count as the process's."""
    owner: Any = tensor
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    if not (
        isinstance(owner, Mapped) and len(owner) > _IN_MEMORY_BYTES and hasattr(owner, "madvise")
    ):
        yield
        return
    done = threading.Event()

    def trim() -> None:
        while not done.wait(_TRIM_SECONDS):
            owner.madvise(mmap.MADV_DONTNEED)

    threading.Thread(target=trim, daemon=True).start()
    try:
        yield
    finally:
        done.set()
