"""Adding a backup's jobs to a store, through the same intake as a submission's."""

import contextlib
import json
from collections import Counter
from typing import IO, Any

from unsketch_worker.store import intake, keys, payloads, records
from unsketch_worker.store.backups.archive import Archive, OnProgress, has_expired, opened
from unsketch_worker.store.jobs import JobStore


async def restore(store: JobStore, file: IO[bytes], on_progress: OnProgress) -> Counter[str]:
    """Add the jobs that the store lacks. Counts the `restored`, `present` and `expired`."""
    fates = Counter[str]()
    with opened(file, lambda: f"{fates['restored']} jobs were restored, each whole. ") as archive:
        restorer = _Restorer(store, archive, await _heirs(store.link.redis, archive))
        needed = {archive.record(job).get("calibration") for job in archive.jobs}
        for folder in archive.calibrations:
            await restorer.add(folder, is_needed=folder in needed)
        for done, folder in enumerate(archive.jobs):
            on_progress(done, len(archive.jobs))
            fates[await restorer.add(folder)] += 1
    return fates


async def _heirs(redis: Any, archive: Archive) -> dict[str, str]:
    """Who has each former owner's jobs now. The store knows better than the backup."""
    heirs = {name: owner for owner, former in archive.former.items() for name in former}
    async for key in redis.scan_iter(f"{keys.FORMER}*", 1000):
        owner = key.decode().removeprefix(keys.FORMER)
        heirs |= {name.decode(): owner for name in await redis.smembers(key)}
    heirs |= {k.decode(): v.decode() for k, v in (await redis.hgetall(keys.HEIRS)).items()}
    for owner, former in archive.former.items():
        await redis.sadd(keys.FORMER + owner, *former)
    return heirs


class _Restorer:
    def __init__(self, store: JobStore, archive: Archive, heirs: dict[str, str]) -> None:
        self._store, self._archive, self._heirs = store, archive, heirs

    async def add(self, folder: str, *, is_needed: bool = False) -> str:
        fields: dict[str, Any] = self._archive.record(folder) | {"format": records.FORMAT}
        if is_needed:  # A calibration lasts for as long as a job waits for it.
            del fields["expires_at"]
        if has_expired(fields):
            return "expired"
        fields["owner"] = self._heirs.get(fields["owner"], fields["owner"])
        reserved = int(fields.pop("charged", 0)) - records.RECORD_BYTES
        if fields.get("status") in ("queued", "running"):
            fields.setdefault("result_bytes", max(reserved, 0))  # Format 2 had only reserved it.
        if fields.get("status") == "running":
            fields = {k: v for k, v in fields.items() if k not in ("started_at", "progress")}
            fields |= {"status": "queued", "attempts": int(fields["attempts"]) - 1}
        with contextlib.ExitStack() as streams:
            contents = {
                name: _in_order(
                    streams.enter_context(self._archive.file.open(member)), member.file_size
                )
                for name, member in self._archive.members(folder).items()
            }
            arrival = intake.Intake(self._store.link, self._store.storage, fields["id"])
            # The service's own policy stands.
            _, is_new = await arrival.store(fields, contents, intake.Conditions(json.dumps({})))
        return "restored" if is_new else "present"


def _in_order(member: IO[bytes], size: int) -> intake.Payload:
    """Reading the last piece checks the member's CRC, and comes before the commit."""

    async def piece(_: int) -> bytes:
        return member.read(payloads.PIECE_BYTES)

    return intake.Payload(size, piece)
