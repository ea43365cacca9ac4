"""The stored form of a job.

Whatever a release has stored must open in every later one. To change the form, raise FORMAT,
convert older records in `lua/upgrade.lua`, and keep their samples in tests/stored/.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from unsketch.spec import JobInfo, Problem
from unsketch_worker.store.payloads import Packing

FORMAT = 3
MAX_ATTEMPTS = 3
RECORD_BYTES = 3000
"""About what a job takes in Redis besides its payloads and its texts."""

_TIMES = ("created_at", "started_at", "finished_at", "expires_at")
_DOCUMENTS = ("spec", "progress", "report", "error")
VIEW = ("format", "owner", "id", "status", "attempts", "source", *_TIMES, *_DOCUMENTS)
"""The fields behind a `JobInfo`. All are small."""
_INPUT = ("spec", "packing", "calibration")
ASSIGNMENT = ("format", "id", *_INPUT, "attempts", "memory_limit", "time_limit")


def failure(kind: str, title: str, detail: str, status: int = 500) -> Problem:
    return Problem(type=f"urn:unsketch:{kind}", title=title, status=status, detail=detail)


CRASHED = failure(
    "crashed",
    "The job kept crashing",
    f"The process that ran this job died {MAX_ATTEMPTS} times, most likely for lack of memory. "
    "Try a lower rank or fewer measurements, or ask the operator to give workers more memory.",
)
WENT_SILENT = failure(
    "crashed",
    "The job kept crashing",
    f"Attempts at this job died {MAX_ATTEMPTS} times. The last one's worker went silent: it was "
    "killed, or cut off from Redis. Submit it again, or ask the operator to see its log.",
)
DAMAGED = failure(
    "data-damaged",
    "The job's data is damaged",
    "What the server stored of this job is missing or has been altered, so it was not used. Submit "
    "the job again, or delete it and have the operator restore a backup.",
)


class NewerFormatError(Exception):
    def __init__(self) -> None:
        super().__init__("The job was stored by a newer release of unsketch. Upgrade this process.")


@dataclass(frozen=True)
class Assignment:
    """What a worker needs to run a job. The limits are those in force when it was accepted."""

    spec: bytes
    packing: Packing
    attempt: int
    memory_limit: int
    time_limit: float
    calibration: str
    """The id of its record."""


def current(names: Sequence[str], values: Sequence[bytes | None]) -> dict[str, bytes]:
    fields = {name: value for name, value in zip(names, values, strict=True) if value is not None}
    if int(fields.get("format", FORMAT)) > FORMAT:
        raise NewerFormatError
    return fields


def to_assignment(values: Sequence[bytes | None]) -> Assignment:
    fields = current(ASSIGNMENT, values)
    return Assignment(
        fields["spec"],
        "gaps" if fields.get("packing") == b"gaps" else "dense",
        int(fields["attempts"]),
        int(fields["memory_limit"]),
        float(fields["time_limit"]),
        fields.get("calibration", b"").decode(),
    )


def to_info(report: Sequence[Any], owner: str) -> JobInfo | None:
    """From the script's `report`. None for a job that is not there, expired, or someone else's."""
    values, *place = report
    if values[VIEW.index("owner")] != owner.encode():
        return None
    fields: dict[str, Any] = current(VIEW, values)
    for name, value in fields.items():
        if name in _TIMES:
            fields[name] = datetime.fromtimestamp(int(value) / 1000, UTC)
        else:
            fields[name] = json.loads(value) if name in _DOCUMENTS else value.decode()
    if "expires_at" in fields and fields["expires_at"] <= datetime.now(UTC):
        return None
    if place:
        fields["ahead"], fields["worker_alive"] = place[0], place[1] > 0
        fields["waiting_for"] = place[2] and place[2].decode()
    return JobInfo.model_validate({**fields, "label": fields["spec"].get("label")})
