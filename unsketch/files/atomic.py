"""Writing a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

from unsketch.errors import InvalidInputError


@contextmanager
def replacing(path: Path, mode: int | None = None) -> Iterator[BinaryIO]:
    """A file that takes `path`'s place once the block has ended without an error.

    Unless given permissions, it has those of the file that it replaces.
    """
    if path.is_dir():
        raise InvalidInputError(f"{path} is a folder. Name a file in it.")
    if path.exists() and not path.is_file():  # A pipe or a device must not be replaced.
        with path.open("wb") as device:
            yield device
        return
    target = path.resolve()
    draft = target.with_name(f".unsketch-{secrets.token_hex(6)}.part")
    try:
        file = open(draft, "x+b", opener=partial(os.open, mode=mode or 0o666))  # noqa: SIM115
    except OSError as error:
        raise InvalidInputError(
            f"Cannot write {path}: {error.strerror}. Choose another path."
        ) from None
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if mode is None and target.exists():
            draft.chmod(target.stat().st_mode & 0o777)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
