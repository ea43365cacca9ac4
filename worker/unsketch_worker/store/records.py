"""The stored form of a job.

Whatever a release has stored must open in every later one. To change the form, raise FORMAT,
convert older records in `_current`, and keep their samples in tests/stored/.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from unsketch.arrays import Array
from unsketch.spec import JobInfo, Problem

FORMAT = 1
MAX_ATTEMPTS = 3

_TIMES = ("created_at", "started_at", "finished_at", "expires_at")
_DOCUMENTS = ("spec", "progress", "report", "error")
VIEW = ("format", "owner", "id", "status", "attempts", *_TIMES, *_DOCUMENTS)
"""The fields behind a `JobInfo`. All are small."""
ASSIGNMENT = ("format", "spec", "measurements", "attempts", "memory_limit", "time_limit")


def failure(kind: str, title: str, detail: str, status: int = 500) -> Problem:
    return Problem(type=f"urn:unsketch:{kind}", title=title, status=status, detail=detail)


CRASHED = failure(
    "crashed",
    "The job kept crashing",
    f"The process that ran this job died {MAX_ATTEMPTS} times, most likely for lack of memory. "
    "Try a lower rank or fewer measurements, or ask the operator to give workers more memory.",
)


class NewerFormatError(Exception):
    def __init__(self) -> None:
        super().__init__("The job was stored by a newer release of unsketch. Upgrade this process.")


@dataclass(frozen=True)
class Assignment:
    """What a worker needs to run a job. The limits are those in force when it was accepted."""

    spec: bytes
    measurements: bytes
    attempt: int
    memory_limit: int
    time_limit: float


def pack_measurements(values: Array) -> bytes:
    # One bit pattern for all lost readings, so that equal jobs have equal fingerprints.
    return np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes()


def unpack_measurements(data: bytes) -> Array:
    return np.frombuffer(data, "<f8")


def _current(names: Sequence[str], values: Sequence[bytes | None]) -> dict[str, bytes]:
    fields = {name: value for name, value in zip(names, values, strict=True) if value is not None}
    if int(fields.get("format", FORMAT)) > FORMAT:
        raise NewerFormatError
    return fields


def to_assignment(values: Sequence[bytes | None]) -> Assignment:
    fields = _current(ASSIGNMENT, values)
    limits = int(fields["memory_limit"]), float(fields["time_limit"])
    return Assignment(fields["spec"], fields["measurements"], int(fields["attempts"]), *limits)


def to_info(values: Sequence[bytes | None], owner: str) -> JobInfo | None:
    """None for a job that is not there, has expired, or is someone else's."""
    if values[VIEW.index("owner")] != owner.encode():
        return None
    fields: dict[str, Any] = _current(VIEW, values)
    for name, value in fields.items():
        if name in _TIMES:
            fields[name] = datetime.fromtimestamp(int(value) / 1000, UTC)
        else:
            fields[name] = json.loads(value) if name in _DOCUMENTS else value.decode()
    if "expires_at" in fields and fields["expires_at"] <= datetime.now(UTC):
        return None
    return JobInfo.model_validate({**fields, "label": fields["spec"].get("label")})
