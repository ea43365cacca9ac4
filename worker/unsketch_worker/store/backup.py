"""All jobs to a zip file and back, while the service runs.

A job is the member "id/record.json" and one member per payload. Each job is copied as it stood at
one moment, and jobs do not depend on each other, so no moment need be common to all.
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
from unsketch_worker.store import intake, keys, payloads, records
from unsketch_worker.store.connection import AsyncLink, Link

_CONTENTS = "unsketch-backup.json"
"""Written last: the format, the folder of each job from the oldest on, and the former owners."""
_OF_THE_STORE = {"number", "held", "tag", "token", "overdue"}

OnProgress = Callable[[int, int], None]


def write(url: str, file: IO[bytes], on_progress: OnProgress) -> int:
    """Gives the number of jobs. It changes nothing in the store."""
    redis = Link(url).redis
    with redis, zipfile.ZipFile(file, "w") as archive:
        names = set(redis.scan_iter(f"{keys.RECORD}*", 1000))
        copied = []
        for done, name in enumerate(names):
            on_progress(done, len(names))
            copied += _copy_job(redis, name.decode().removeprefix(keys.RECORD), archive)
        former = {
            name.decode().removeprefix(keys.FORMER): [o.decode() for o in redis.smembers(name)]
            for name in redis.scan_iter(f"{keys.FORMER}*", 1000)
        }
        folders = [folder for _, folder in sorted(copied)]
        contents = {"format": records.FORMAT, "jobs": folders, "former": former}
        archive.writestr(_CONTENTS, json.dumps(contents))
    return len(folders)


def _copy_job(redis: Any, job_id: str, archive: zipfile.ZipFile) -> list[tuple[int, str]]:
    """Its number and folder, unless it is gone. One that ends meanwhile is copied a second time."""
    for folder in (job_id, f"{job_id}-ended"):
        record = {k.decode(): v for k, v in redis.hgetall(keys.RECORD + job_id).items()}
        if "owner" not in record:
            break
        if int(record["format"]) > records.FORMAT:
            raise UnsketchError(str(records.NewerFormatError()))
        with contextlib.suppress(LookupError):
            for name in payloads.NAMES:
                if name in record or f"{name}_bytes" in record:
                    with archive.open(f"{folder}/{name}", "w", force_zip64=True) as member:
                        member.writelines(_take_pieces(redis, job_id, name, record))
            kept = {k: v.decode() for k, v in record.items() if k not in _OF_THE_STORE}
            archive.writestr(f"{folder}/record.json", json.dumps(kept))
            return [(int(record["number"]), folder)]
    return []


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
            for done, folder in enumerate(contents["jobs"]):
                on_progress(done, len(contents["jobs"]))
                fates[await _restore_job(link, archive, folder)] += 1
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError):
        raise InvalidInputError(
            "This file is damaged, or is not from `unsketch-server backup`. "
            f"{fates['restored']} jobs were restored from it, each whole. Use another copy."
        ) from None
    finally:
        await link.close()
    return fates


async def _restore_job(link: AsyncLink, archive: zipfile.ZipFile, folder: str) -> str:
    fields = json.loads(archive.read(f"{folder}/record.json")) | {"format": records.FORMAT}
    if float(fields.get("expires_at", "inf")) <= 1000 * time.time():
        return "expired"
    if fields["status"] == "running":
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
