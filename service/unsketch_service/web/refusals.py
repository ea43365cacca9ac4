"""The store's reasons not to take a job, in words."""

import contextlib
from collections.abc import Iterator

from fastapi import HTTPException
from pydantic import ByteSize

from unsketch.errors import invalid
from unsketch.operators.calibration import POINTER
from unsketch_service.policy.tenants import Tenant
from unsketch_service.web.problems import NO_SUCH_CALIBRATION, RETRY_SOON
from unsketch_worker.store.intake import RefusedError

_LATER = {"Retry-After": "30"}
_SHARE = "ask the operator to raise UNSKETCH_TENANT_SHARE."
_MORE_BUDGET = "ask the operator to raise UNSKETCH_MAX_STORAGE_BYTES."
_MORE_MEMORY = "ask the operator to give Redis more memory, or to set UNSKETCH_STORAGE_URL."
_SHARE_TAKEN = (
    "{tenant} has too little left of its share of the store, which is {room}: with a result, this "
    "job may take {needed}. Delete old jobs, or " + _SHARE
)
_TOTAL_TAKEN = (
    "it has {room} for all jobs, and with a result this one may take {needed}. Delete old jobs, or "
)
_NEVER = "This can never fit in the store: with any result, it may take {needed}. "
_SMALLER = "Measure the tensor in parts, give a rank, or "
_OWN = "{tenant} has a share of {room}. " + _SMALLER
_ALL = "All of the store has {room}. " + _SMALLER
_REFUSALS: dict[str, tuple[int, str, dict[str, str] | None]] = {
    "conflict": (409, "This Idempotency-Key was used for a different job. Use a new key.", None),
    "no calibration": (422, NO_SUCH_CALIBRATION, None),
    "busy": (
        429,
        "The server's queue is full. Try later, or raise UNSKETCH_MAX_QUEUED_JOBS.",
        RETRY_SOON,
    ),
    "queue share": (
        429,
        "{tenant} has used up its share of the queue, which is {limit}. Try later, or " + _SHARE,
        RETRY_SOON,
    ),
    "budget share": (429, _SHARE_TAKEN, _LATER),
    "store share": (429, _SHARE_TAKEN, _LATER),
    "budget": (503, "The store is full: " + _TOTAL_TAKEN + _MORE_BUDGET, _LATER),
    "full": (503, "The job store's memory is full: " + _TOTAL_TAKEN + _MORE_MEMORY, _LATER),
    "never: budget share": (422, _NEVER + _OWN + _SHARE, None),
    "never: store share": (422, _NEVER + _OWN + _SHARE, None),
    "never: budget": (422, _NEVER + _ALL + _MORE_BUDGET, None),
    "never: full": (422, _NEVER + _ALL + _MORE_MEMORY, None),
    "disk": (503, "The job store's disk is nearly full. Free some space on it.", _LATER),
    "evicting": (
        503,
        "Redis is set to evict jobs. Set its maxmemory-policy to noeviction.",
        _LATER,
    ),
    "interrupted": (
        503,
        "The job store was away while the job was stored, and nothing was queued. Send it again.",
        RETRY_SOON,
    ),
}


@contextlib.contextmanager
def explaining(tenant: Tenant) -> Iterator[None]:
    try:
        yield
    except RefusedError as refusal:
        if refusal.reason == "no calibration":
            raise invalid(POINTER, NO_SUCH_CALIBRATION) from None
        answer = explained(refusal, tenant)
        raise (
            invalid("/operator", answer.detail) if answer.status_code == 422 else answer
        ) from None


def explained(refusal: RefusedError, tenant: Tenant) -> HTTPException:
    status, detail, headers = _REFUSALS[refusal.reason]
    room, size = (
        ByteSize(n).human_readable(separator=" ") for n in (refusal.limit, refusal.needed)
    )
    facts = {"tenant": tenant.title, "limit": refusal.limit, "room": room, "needed": size}
    return HTTPException(status, detail.format(**facts), headers)
