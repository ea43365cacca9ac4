"""The service, from Python."""

import contextlib
import io
import os
import re
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from itertools import filterfalse
from typing import Any, Self

import httpx2
import numpy as np
from numpy.typing import ArrayLike

from unsketch.client.job import DEFAULT_WAIT, Job, answer
from unsketch.client.transport import Connection
from unsketch.display.progress import ProgressOption
from unsketch.errors import InvalidInputError, JobNotFoundError, WaitTimeoutError
from unsketch.jobs.recovery import RankLike, as_readings, job_spec, rank_document
from unsketch.operators import Calibration
from unsketch.results.result import Result
from unsketch.sensing.operator import Operator
from unsketch.spec import (
    CalibrationInfo,
    JobInfo,
    JobPage,
    Plan,
    PlanRequest,
    Status,
    Usage,
)
from unsketch.spec.validation import parse

DEFAULT_URL = "http://127.0.0.1:8000"
_LONGEST_SOURCE = 500
_GLANCE_SECONDS = 0.5
_MARGIN = timedelta(minutes=10)
"""A calibration must not expire while the job that names it is being sent."""


def _ends(jobs: Iterable[Job]) -> dict[Job, datetime]:
    return {job: job.info.finished_at for job in jobs if job.info.finished_at}


class Client:
    """A connection to the service, which threads may share.

    `url` and `api_key` default to UNSKETCH_URL and UNSKETCH_API_KEY. `timeout` is the longest
    silence that one request bears. A request that finds the service away or busy is repeated for
    up to `retry_for` seconds.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        api_key: str | None = None,
        timeout: float = 30.0,
        retry_for: float = 60.0,
        transport: httpx2.BaseTransport | None = None,
    ) -> None:
        url = url or os.environ.get("UNSKETCH_URL") or DEFAULT_URL
        api_key = os.environ.get("UNSKETCH_API_KEY") if api_key is None else api_key
        self._connection = Connection(url, api_key, timeout, retry_for, transport)

    def recover(
        self,
        operator: Operator,
        measurements: ArrayLike,
        rank: RankLike = None,
        *,
        label: str | None = None,
        solver: Mapping[str, Any] | None = None,
        timeout: float = DEFAULT_WAIT,
        progress: ProgressOption = False,
        **options: Any,
    ) -> Result:
        """`submit`, then `Job.result`."""
        job = self.submit(operator, measurements, rank, label=label, solver=solver, **options)
        return job.result(timeout, progress=progress)

    def submit(
        self,
        operator: Operator,
        measurements: ArrayLike,
        rank: RankLike = None,
        *,
        label: str | None = None,
        solver: Mapping[str, Any] | None = None,
        idempotency_key: str | None = None,
        origin: Mapping[str, Any] | None = None,
        source: str | None = None,
        **options: Any,
    ) -> Job:
        """Queue a job. NaN or None among the measurements is a lost reading.

        `rank` is a Tucker rank such as (6, 7, 2), or {"cp": 3}; by default the solver chooses.
        The fields of the HTTP API's `solver` may be given in `solver`, or as keywords. `origin` is
        that API's too, and `source` says in your own words where the readings are from.
        """
        spec = job_spec(operator, rank, {**(solver or {}), **options}, label, origin)
        key = idempotency_key or str(uuid.uuid4())
        if not (key.isascii() and key.isprintable() and key == key.strip()):
            raise InvalidInputError("An idempotency key is printable ASCII. Use a UUID, say.")
        upload = io.BytesIO()
        np.save(upload, as_readings(measurements))
        if operator._calibration:
            self._provide(operator._calibration)
        response = self._connection.request(
            "POST",
            "/v1/jobs",
            params={"source": source[:_LONGEST_SOURCE]} if source else None,
            headers={"Idempotency-Key": key},
            data={"spec": spec.model_dump_json(exclude_unset=True)},
            files={"measurements": ("measurements.npy", upload.getvalue())},
        )
        return Job(self._connection, answer(JobInfo, response))

    def _provide(self, calibration: Calibration) -> None:
        """Upload it, unless the server has it with time to spare."""
        with contextlib.suppress(JobNotFoundError):
            response = self._connection.request("GET", f"/v1/calibrations/{calibration.id}")
            if answer(CalibrationInfo, response).expires_at > datetime.now(UTC) + _MARGIN:
                return
        files = {"calibration": ("calibration.npy", calibration.to_npy())}
        self._connection.request("POST", "/v1/calibrations", files=files)

    def as_completed(self, jobs: Iterable[Job], timeout: float = DEFAULT_WAIT) -> Iterator[Job]:
        """Yield each job once it has ended, in whatever way, in the order in which they did."""
        waiting = sorted(jobs, key=lambda job: job.info.created_at)
        deadline = time.monotonic() + timeout
        while waiting:
            if not _ends(waiting):
                with contextlib.suppress(WaitTimeoutError):
                    waiting[0].wait(min(_GLANCE_SECONDS, deadline - time.monotonic()))
            # Only an end that was known before this look at the others can have none before it.
            known = _ends(waiting)
            for job in waiting:
                # One tenant's jobs start in order, so none behind a queued one can have run.
                if not job.info.finished_at and job.refresh().status == "queued":
                    break
            ends = _ends(waiting)
            if not ends and time.monotonic() >= deadline:
                message = f"{len(waiting)} jobs have not ended after {timeout:g} s. They go on."
                raise WaitTimeoutError(message, waiting[0].id)
            latest = max(known.values(), default=None)
            due = sorted((j for j in ends if latest and ends[j] <= latest), key=ends.__getitem__)
            yield from due
            waiting = list(filterfalse(set(due).__contains__, waiting))

    def job(self, job_id: str) -> Job:
        """By its id, or by any start of that which no other job of this tenant has."""
        if not re.fullmatch(r"[\w-]+", job_id, re.ASCII):
            raise JobNotFoundError(f"{job_id!r} is no job id. Copy it from the list of jobs.")
        response = self._connection.request("GET", f"/v1/jobs/{job_id}")
        return Job(self._connection, answer(JobInfo, response))

    def jobs(self, status: Status | None = None, *, label: str | None = None) -> Iterator[Job]:
        """This tenant's jobs, newest first, a page at a time. A label must match exactly."""
        query: dict[str, str] = {"status": status} if status else {}
        query |= {} if label is None else {"label": label}
        while True:
            page = answer(JobPage, self._connection.request("GET", "/v1/jobs", params=query))
            yield from (Job(self._connection, info) for info in page.jobs)
            if page.next is None:
                return
            query["cursor"] = page.next

    def plan(self, operator: Operator | Sequence[int], rank: RankLike) -> Plan:
        """How many measurements an operator, or just a shape, needs at this rank."""
        fields = operator.to_dict() if isinstance(operator, Operator) else {"shape": operator}
        request = parse(PlanRequest, {"operator": fields, "rank": rank_document(rank)})
        body = request.model_dump(mode="json")
        return answer(Plan, self._connection.request("POST", "/v1/plan", json=body))

    def usage(self) -> Usage:
        """This tenant's jobs, bytes and solver seconds, beside its limits."""
        return answer(Usage, self._connection.request("GET", "/v1/usage"))

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Client({self._connection.url!r})"
