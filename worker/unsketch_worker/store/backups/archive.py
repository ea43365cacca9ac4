"""Reading a backup's file, and checking it without a store."""

import contextlib
import json
import time
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from typing import IO, Any

from unsketch.errors import InvalidInputError, UnsketchError
from unsketch_worker.store import payloads, records

CONTENTS = "unsketch-backup.json"
"""Written last: the format, the folders, with the jobs' from the oldest on, and former owners."""
_PAYLOADS_OF = {
    "queued": ["measurements"],
    "running": ["measurements"],
    "succeeded": ["factors", "diagnostics"],
}

OnProgress = Callable[[int, int], None]


class Archive:
    def __init__(self, file: zipfile.ZipFile) -> None:
        self.file, contents = file, json.loads(file.read(CONTENTS))
        if contents["format"] > records.FORMAT:
            raise UnsketchError("This backup is from a newer unsketch. Upgrade this one.")
        self.jobs: list[str] = contents["jobs"]
        self.calibrations: list[str] = contents.get("calibrations", [])
        self.former: dict[str, list[str]] = contents["former"]

    def record(self, folder: str) -> dict[str, Any]:
        return dict(json.loads(self.file.read(f"{folder}/record.json")))

    def members(self, folder: str) -> dict[payloads.Name, zipfile.ZipInfo]:
        found = {name: self.file.NameToInfo.get(f"{folder}/{name}") for name in payloads.NAMES}
        return {name: member for name, member in found.items() if member}


def has_expired(record: dict[str, Any]) -> bool:
    return float(record.get("expires_at", "inf")) <= 1000 * time.time()


@contextlib.contextmanager
def opened(file: IO[bytes], aftermath: Callable[[], str] = str) -> Iterator[Archive]:
    """Damage that shows within the block is put into words, followed by the `aftermath`."""
    try:
        with zipfile.ZipFile(file) as archive:
            yield Archive(archive)
    except InvalidInputError:
        raise
    except (zipfile.BadZipFile, zlib.error, LookupError, ValueError, TypeError, EOFError) as error:
        cause = str(error).strip("\"'.")[:200]
        raise InvalidInputError(
            f"This file is damaged, or is not from `unsketch-server backup`: {cause}. "
            f"{aftermath()}Use another copy."
        ) from None


def verify(file: IO[bytes], on_progress: OnProgress) -> Counter[str]:
    """Read all of it. Counts the `jobs`, the `expired` among them, and the `calibrations`."""
    with opened(file) as archive:
        counts = Counter(jobs=len(archive.jobs), calibrations=len(archive.calibrations))
        for done, folder in enumerate(folders := archive.calibrations + archive.jobs):
            on_progress(done, len(folders))
            record, members = archive.record(folder), archive.members(folder)
            is_job = "digest" not in record
            for name in _PAYLOADS_OF.get(record["status"], []) if is_job else ["calibration"]:
                if name not in members:
                    raise ValueError(f"{folder} lacks its {name}")
            if record.get("calibration") not in (None, *archive.calibrations):
                raise ValueError(f"{folder} lacks its calibration")
            for member in members.values():
                with archive.file.open(member) as stream:
                    while stream.read(1 << 22):  # Reading to the end checks the CRC.
                        pass
            counts["expired"] += is_job and has_expired(record)
    return counts
