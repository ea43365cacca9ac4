"""The API's side of the calibrations in the store. `lua/calibrations.lua` has their life."""

import json
import uuid
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from unsketch.operators import Calibration
from unsketch.spec import CalibrationInfo
from unsketch_worker.store import intake, records
from unsketch_worker.store.connection import AsyncLink
from unsketch_worker.store.intake import Payload, Terms
from unsketch_worker.store.storage import Storage

PREFIX = "c-"
"""Of a record's id. No job's id starts so."""


class CalibrationStore:
    def __init__(self, link: AsyncLink, storage: Storage) -> None:
        self._link, self._storage = link, storage

    async def add(
        self, calibration: Calibration, data: Payload, owner: str, terms: Terms
    ) -> tuple[CalibrationInfo, bool]:
        """Also says whether it is new. Raises what `intake` does."""
        size = data.size + records.RECORD_BYTES
        fields = {
            "format": records.FORMAT,
            "owner": owner,
            "digest": calibration.id,
            "spec": json.dumps({"facts": calibration.facts(), "bytes": size}),
            "retention": round(1000 * terms.retention_seconds),
        }
        conditions = intake.Conditions(terms.policy.as_text(), disk_full=terms.disk_full)
        arrival = intake.Intake(self._link, self._storage, PREFIX + uuid.uuid4().hex)
        try:
            report, is_new = await arrival.store(fields, {"calibration": data}, conditions)
        except intake.OutcomeUnknownError:  # Sending it again does no harm.
            raise intake.RefusedError("interrupted") from None
        return _described(report[0]), is_new

    async def find(self, owner: str, digest: str) -> Calibration | None:
        """Without its values."""
        views = await self._link.transition("calibrations", owner, digest)
        return Calibration.from_facts(_summary(views[0])["facts"]) if views else None

    async def describe(self, owner: str, *digests: str) -> list[CalibrationInfo]:
        """Those named, or else all, newest first."""
        views = await self._link.transition("calibrations", owner, *digests)
        return sorted(map(_described, views), key=lambda info: info.created_at, reverse=True)

    async def delete(self, owner: str, digest: str) -> bool:
        return bool(await self._link.lasting_transition("delete_calibration", owner, digest))


def _summary(view: Sequence[Any]) -> Any:
    return json.loads(records.current(records.VIEW, view)["spec"])


def _described(view: Sequence[Any]) -> CalibrationInfo:
    summary, fields = _summary(view), records.current(records.VIEW, view)
    created, expires = (
        datetime.fromtimestamp(int(fields[name]) / 1000, UTC)
        for name in ("created_at", "expires_at")
    )
    facts = summary["facts"]
    return CalibrationInfo(
        id=facts["id"],
        shape=facts["shape"],
        bytes=summary["bytes"],
        created_at=created,
        expires_at=expires,
    )
