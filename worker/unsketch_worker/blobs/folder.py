"""Blobs as files in a folder. Written by hand, since obstore's local store never syncs."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from unsketch_worker.blobs.backend import StorageError


class Folder:
    """What it makes has the permissions of `root`, so that those alone say who may read."""

    def __init__(self, root: Path, area: str, min_free: int) -> None:
        self._root, self._area, self._min_free = root, root / area, min_free
        self.mark = f"the folder {area}"

    @property
    def capacity(self) -> float:
        with _explained():
            return shutil.disk_usage(self._area).total

    def establish(self) -> None:
        with _explained():
            new = [path for path in (self._area, *self._area.parents) if not path.exists()]
            self._root.mkdir(0o700, parents=True, exist_ok=True)
            with contextlib.suppress(FileExistsError):
                self._area.mkdir()
                self._area.chmod(self._root.stat().st_mode & 0o2777)
            for path in new:
                _sync(path.parent)

    def is_established(self) -> bool:
        with _explained():
            return self._area.is_dir()

    def put(self, name: str, data: bytes) -> None:
        with _explained():
            # Redis may be on this disk too, and stops when that is full.
            if shutil.disk_usage(self._area).free < self._min_free + len(data):
                raise StorageError("its disk has less free than UNSKETCH_MIN_FREE_DISK")
            with (self._area / name).open("wb") as file:
                os.fchmod(file.fileno(), self._area.stat().st_mode & 0o666)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            _sync(self._area)

    def get(self, name: str, start: int, stop: int) -> bytes | None:
        with _explained():
            try:
                with (self._area / name).open("rb") as file:
                    file.seek(start)
                    return file.read(stop - start)
            except FileNotFoundError:
                return None

    def delete(self, name: str) -> None:
        with _explained():
            (self._area / name).unlink(missing_ok=True)

    def listing(self) -> Iterator[tuple[str, float]]:
        with _explained(), os.scandir(self._area) as entries:
            for entry in entries:
                with contextlib.suppress(FileNotFoundError):
                    yield entry.name, entry.stat().st_mtime


def _sync(folder: Path) -> None:
    """A new file's name is in its folder, which must reach the disk too."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(error.strerror or str(error)) from error
