"""The embedded server's append-only files, after a power cut or worse."""

import logging
import os
import re
import shutil
import time
from pathlib import Path
from typing import BinaryIO

from unsketch.errors import UnsketchError

_FOLDER, _MANIFEST = "appendonlydir", "appendonly.aof.manifest"
_BLOCK = 1 << 20

_log = logging.getLogger("unsketch.server")


def _journals(data_dir: Path) -> list[Path]:
    """The files of commands that follow the snapshot, in order."""
    manifest = data_dir / _FOLDER / _MANIFEST
    lines = manifest.read_text(errors="replace").splitlines() if manifest.exists() else []
    paths = [manifest.with_name(line.split()[1]) for line in lines if line.endswith(" type i")]
    return [path for path in paths if path.exists()]


def cut_padding(data_dir: Path) -> None:
    """A file system can lengthen a file before it writes, and a power cut then leaves zeros.

    No command ends in a zero, and a job is accepted only after its sync, so none is in them. The
    server itself drops half a command at the end.
    """
    if not (paths := _journals(data_dir)):
        return
    path = paths[-1]
    size, written = path.stat().st_size, _length_without_zeros(path)
    if written < size:
        copy = _keep_copy(data_dir)
        os.truncate(path, written)
        _log.warning(
            "cut the zeros that a power cut left at the end of the append-only file",
            extra={"bytes": size - written, "copy": str(copy)},
        )


def _length_without_zeros(path: Path) -> int:
    with path.open("rb") as file:
        for end in range(path.stat().st_size, 0, -_BLOCK):
            start = file.seek(max(end - _BLOCK, 0))
            if kept := file.read(end - start).rstrip(b"\0"):
                return start + len(kept)
    return 0


def _keep_copy(data_dir: Path) -> Path:
    copy = data_dir / f"{_FOLDER}-as-found-{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}"
    try:
        return Path(shutil.copytree(data_dir / _FOLDER, copy, dirs_exist_ok=True))
    except OSError:
        shutil.rmtree(copy, ignore_errors=True)
        raise UnsketchError(
            f"The store in {data_dir} must be mended, but a copy of it cannot be kept there first. "
            "Free some space on its disk, and start again."
        ) from None


def refusal(data_dir: Path, log: str) -> UnsketchError:
    """For a server that has ended with this log before it answered."""
    signs = ("bad file format", "corrupt", "rdb ", "aof ", "append only", "append-only", "manifest")
    complaints = [line.partition(" # ")[2] for line in log.splitlines() if " # " in line]
    complaints = [line for line in complaints if "WARNING" not in line]
    if not any(sign in line.lower() for line in complaints for sign in signs):
        cause = complaints[-1].rstrip(".") if complaints else "it gave no reason"
        return UnsketchError(
            f"The embedded server did not start: {cause}. See {data_dir}/store.log."
        )
    return UnsketchError(
        f"The store in {data_dir} is damaged, and was left as it is. Restore a backup into a new "
        "folder with `unsketch-server restore`, or keep the jobs up to the damage with "
        "`unsketch-server repair`."
    )


def repair(data_dir: Path) -> Path:
    """Drop all from the damage on, and give the place of the copy that was made before."""
    paths = _journals(data_dir)
    for place, path in enumerate(paths):
        if (sound := _sound_length(path)) < path.stat().st_size:
            copy = _keep_copy(data_dir)
            for later in paths[:place:-1]:
                os.truncate(later, 0)
            os.truncate(path, sound)
            return copy
    raise UnsketchError(
        f"{data_dir} has no damage that can be cut away. If its store does not start, restore a "
        "backup into a new folder with `unsketch-server restore`."
    )


def _sound_length(path: Path) -> int:
    """Up to the end of the last whole command or transaction."""
    sound, in_transaction = 0, False
    with path.open("rb") as file:
        while name := _next_command(file):
            in_transaction = name == b"MULTI" or (in_transaction and name != b"EXEC")
            sound = sound if in_transaction else file.tell()
    return sound


def _next_command(file: BinaryIO) -> bytes | None:
    """Its name. A command is a count of words, and each word is its length and its bytes."""
    words = []
    count = re.fullmatch(rb"\*(\d{1,9})\r\n", file.readline(20))
    for _ in range(int(count[1]) if count else 0):
        length = re.fullmatch(rb"\$(\d{1,9})\r\n", file.readline(20))
        words.append(file.read(int(length[1]))[:20] if length else b"")
        if not length or file.read(2) != b"\r\n":
            return None
    return words[0].upper() if words and words[0].isalpha() else None
