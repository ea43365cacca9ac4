"""All jobs to a zip file and back, while the service runs.

A job or a calibration is the member "id/record.json" and one member per payload. Each job is copied
as it stood at one moment, with any calibration that it needs, so no moment need be common to all.
"""

import contextlib
import json
import time
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from typing import IO, Any

from unsketch.errors import InvalidInputError, UnsketchError
from unsketch_worker.store import calibrations, intake, keys, payloads, records
from unsketch_worker.store.connection import AsyncLink, Link

_CONTENTS = "unsketch-backup.json"
"""Written last: the format, the folders, with the jobs' from the oldest on, and former owners."""
_OF_THE_STORE = {"number", "held", "tag", "token", "overdue", "users"}

OnProgress = Callable[[int, int], None]


def write(url: str, file: IO[bytes], on_progress: OnProgress) -> int:
    """Gives the number of jobs. It changes nothing in the store."""
    redis = Link(url).redis
    with redis, zipfile.ZipFile(file, "w") as archive:
        names = {
            name.decode().removeprefix(keys.RECORD)
            for name in redis.scan_iter(f"{keys.RECORD}*", 1000)
        }
        copier, copied = _Copier(redis, archive), []
        for done, name in enumerate(names):
            on_progress(done, len(names))
            if name.startswith(calibrations.PREFIX):
                copier.calibration(name)
            else:
                copied += copier.job(name)
        former = {
            name.decode().removeprefix(keys.FORMER): [o.decode() for o in redis.smembers(name)]
            for name in redis.scan_iter(f"{keys.FORMER}*", 1000)
        }
        folders = [folder for _, folder in sorted(copied)]
        contents = {"format": records.FORMAT, "jobs": folders, "former": former}
        contents["calibrations"] = [name for name, is_in in copier.calibrations.items() if is_in]
        archive.writestr(_CONTENTS, json.dumps(contents))
    return len(folders)


class _Copier:
    def __init__(self, redis: Any, archive: zipfile.ZipFile) -> None:
        self._redis, self._archive = redis, archive
        self.calibrations: dict[str, bool] = {}
        """Whether each that was tried is in the archive."""

    def job(self, job_id: str) -> list[tuple[int, str]]:
        """Its number and folder, unless it is gone. One that ends meanwhile is copied again."""
        for folder in (job_id, f"{job_id}-ended"):
            if not (record := self._record(job_id)):
                break
            needed = record.get("calibration", b"").decode()
            if (not needed or self.calibration(needed)) and self._copy(job_id, record, folder):
                return [(int(record["number"]), folder)]
        return []

    def calibration(self, record_id: str) -> bool:
        if record_id not in self.calibrations:
            if record := self._record(record_id):
                catalogue = keys.CALIBRATIONS + record["owner"].decode()
                if self._redis.hget(catalogue, record["digest"]) != record_id.encode():
                    record["nameless"] = b"1"
            self.calibrations[record_id] = bool(record) and self._copy(record_id, record, record_id)
        return self.calibrations[record_id]

    def _record(self, record_id: str) -> dict[str, bytes]:
        record = {k.decode(): v for k, v in self._redis.hgetall(keys.RECORD + record_id).items()}
        if int(record.get("format", 0)) > records.FORMAT:
            raise UnsketchError(str(records.NewerFormatError()))
        return record if "owner" in record else {}

    def _copy(self, record_id: str, record: dict[str, bytes], folder: str) -> bool:
        try:
            for name in payloads.NAMES:
                if f"{name}_bytes" in record or (record["format"] == b"1" and name in record):
                    with self._archive.open(f"{folder}/{name}", "w", force_zip64=True) as member:
                        member.writelines(_take_pieces(self._redis, record_id, name, record))
        except LookupError:
            return False
        kept = {k: v.decode() for k, v in record.items() if k not in _OF_THE_STORE}
        self._archive.writestr(f"{folder}/record.json", json.dumps(kept))
        return True


def _take_pieces(
    redis: Any, job_id: str, name: payloads.Name, record: dict[str, bytes]
) -> Iterator[bytes]:
    if name in record:  # Format 1.
        yield record.pop(name)
    for number in range(payloads.piece_count(int(record.pop(f"{name}_bytes", 0)))):
        if (piece := redis.hget(payloads.key(job_id, name), number)) is None:
            raise LookupError
        yield piece


async def restore(url: str, file: IO[bytes], on_progress: OnProgress) -> Counter[str]:
    """Add the jobs that the store lacks. Counts the `restored`, `present` and `expired`."""
    link, fates = AsyncLink(url), Counter[str]()
    try:
        with zipfile.ZipFile(file) as archive:
            contents = json.loads(archive.read(_CONTENTS))
            if contents["format"] > records.FORMAT:
                raise UnsketchError("This backup is from a newer unsketch. Upgrade this one.")
            for owner, former in contents["former"].items():
                await link.redis.sadd(keys.FORMER + owner, *former)
            jobs = (
                json.loads(archive.read(f"{folder}/record.json")) for folder in contents["jobs"]
            )
            needed = (
                {job.get("calibration") for job in jobs} if contents.get("calibrations") else ()
            )
            for folder in contents.get("calibrations", ()):
                await _restore(link, archive, folder, is_needed=folder in needed)
            for done, folder in enumerate(contents["jobs"]):
                on_progress(done, len(contents["jobs"]))
                fates[await _restore(link, archive, folder)] += 1
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError):
        raise InvalidInputError(
            "This file is damaged, or is not from `unsketch-server backup`. "
            f"{fates['restored']} jobs were restored from it, each whole. Use another copy."
        ) from None
    finally:
        await link.close()
    return fates


async def _restore(
    link: AsyncLink, archive: zipfile.ZipFile, folder: str, *, is_needed: bool = False
) -> str:
    fields = json.loads(archive.read(f"{folder}/record.json")) | {"format": records.FORMAT}
    if is_needed:  # A calibration lasts for as long as a job waits for it.
        del fields["expires_at"]
    if float(fields.get("expires_at", "inf")) <= 1000 * time.time():
        return "expired"
    if fields.get("status") == "running":
        fields = {k: v for k, v in fields.items() if k not in ("started_at", "progress")}
        fields |= {"status": "queued", "attempts": int(fields["attempts"]) - 1}
    with contextlib.ExitStack() as members:
        contents = {}
        for name in payloads.NAMES:
            with contextlib.suppress(KeyError):
                size = archive.getinfo(f"{folder}/{name}").file_size
                member = members.enter_context(archive.open(f"{folder}/{name}"))
                contents[name] = _in_order(member, size)
        held = sum(payload.size for payload in contents.values()) + records.RECORD_BYTES
        room = intake.Room(max(held, int(fields.pop("charged", 0))))
        _, is_new = await intake.store(link, fields["id"], fields, contents, room)
    return "restored" if is_new else "present"


def _in_order(member: IO[bytes], size: int) -> intake.Payload:
    """Reading the last piece checks the member's CRC, and comes before the commit."""

    async def piece(_: int) -> bytes:
        return member.read(payloads.PIECE_BYTES)

    return intake.Payload(size, piece)
