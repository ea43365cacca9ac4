"""Writing a backup. It changes nothing in the store."""

import json
import zipfile
from dataclasses import dataclass, field
from typing import IO

from unsketch.errors import UnsketchError
from unsketch_worker.blobs import DamagedError
from unsketch_worker.store import calibrations, keys, payloads, records
from unsketch_worker.store.backups.archive import CONTENTS, OnProgress
from unsketch_worker.store.connection import Link
from unsketch_worker.store.storage import Addresses, GoneError, Storage

_OF_THE_STORE = {"number", "held", "stored", "limits", "tag", "token", "overdue", "users"}


@dataclass
class Copied:
    jobs: list[tuple[float, str]] = field(default_factory=list)
    """Their numbers and folders."""
    damaged: list[str] = field(default_factory=list)
    """The ids of those that were left out for it."""


def write(addresses: Addresses, file: IO[bytes], on_progress: OnProgress) -> Copied:
    link = Link(addresses.redis)
    with link.redis as redis, zipfile.ZipFile(file, "w") as archive:
        names = {
            name.decode().removeprefix(keys.RECORD)
            for name in redis.scan_iter(f"{keys.RECORD}*", 1000)
        }
        copier = _Copier(Storage(link, addresses), archive)
        for done, name in enumerate(names):
            on_progress(done, len(names))
            (copier.calibration if name.startswith(calibrations.PREFIX) else copier.job)(name)
        former = {
            name.decode().removeprefix(keys.FORMER): [o.decode() for o in redis.smembers(name)]
            for name in redis.scan_iter(f"{keys.FORMER}*", 1000)
        }
        folders = [folder for _, folder in sorted(copier.copied.jobs)]
        contents = {"format": records.FORMAT, "jobs": folders, "former": former}
        contents["calibrations"] = [name for name, is_in in copier.calibrations.items() if is_in]
        archive.writestr(CONTENTS, json.dumps(contents))
    return copier.copied


class _Copier:
    def __init__(self, storage: Storage, archive: zipfile.ZipFile) -> None:
        self._storage, self._redis, self._archive = storage, storage.link.redis, archive
        self.copied = Copied()
        self.calibrations: dict[str, bool] = {}
        """Whether each that was tried is in the archive."""

    def job(self, job_id: str) -> None:
        """One that ends meanwhile is copied again."""
        for folder in (job_id, f"{job_id}-ended"):
            if job_id in self.copied.damaged or not (record := self._record(job_id)):
                return
            needed = record.get("calibration", b"").decode()
            if (not needed or self.calibration(needed)) and self._copy(job_id, record, folder):
                self.copied.jobs.append((float(record["number"]), folder))
                return
            if needed in self.copied.damaged:
                self.copied.damaged.append(job_id)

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
                place = [record.pop(f"{name}_{part}", b"") for part in ("bytes", "blob", "sums")]
                if record["format"] == b"1" and name in record:
                    self._archive.writestr(f"{folder}/{name}", record.pop(name))
                elif place[0]:
                    stored = self._storage.payload(record_id, name, place)
                    with self._archive.open(f"{folder}/{name}", "w", force_zip64=True) as member:
                        member.writelines(stored.between(0, stored.size))
        except GoneError:
            return False
        except DamagedError:
            self.copied.damaged.append(record_id)
            return False
        kept = {k: v.decode() for k, v in record.items() if k not in _OF_THE_STORE}
        self._archive.writestr(f"{folder}/record.json", json.dumps(kept))
        return True
