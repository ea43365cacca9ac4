"""A job on a server."""

import io
import os
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Literal, Self, TypeVar

import httpx2
import numpy as np
from pydantic import ValidationError

from unsketch.client.transport import Connection
from unsketch.compute.arrays import Array
from unsketch.display.progress import ProgressOption, reporting
from unsketch.errors import (
    InvalidInputError,
    JobCancelledError,
    JobFailedError,
    NotRecoveredError,
    ServiceError,
    ServiceUnavailableError,
    WaitTimeoutError,
)
from unsketch.files.atomic import replacing
from unsketch.files.output import Output, origin_of
from unsketch.results.result import Result
from unsketch.results.streams import OutputType, from_npz, model_from_npz
from unsketch.spec import FINAL_STATUSES, Answer, JobInfo, Report, Status

DEFAULT_WAIT = 7200.0
"""Seconds: twice the run time that a server allows a job by default."""
_LONG_POLL, _PROGRESS_POLL = 25.0, 0.25
_LEAST_INTERVAL = 0.5

_A = TypeVar("_A", bound=Answer)


def answer(model: type[_A], response: httpx2.Response) -> _A:
    try:
        return model.model_validate_json(response.content)
    except ValidationError as error:
        message = "The server's answer is not unsketch's. Check the URL."
        raise ServiceError(message, response.status_code) from error


class Job:
    """Comes from `Client.submit`, `Client.job` or `Client.jobs`."""

    def __init__(self, connection: Connection, info: JobInfo) -> None:
        self.info = info
        """The state last heard of. `refresh` and `wait` renew it."""
        self._connection = connection
        self._path = f"/v1/jobs/{info.id}"
        self._is_deleted = False

    @property
    def id(self) -> str:
        return self.info.id

    @property
    def status(self) -> Status:
        return self.info.status

    @property
    def report(self) -> Report | None:
        return self.info.report

    def refresh(self) -> Self:
        self.info = answer(JobInfo, self._connection.request("GET", self._path))
        return self

    def wait(self, timeout: float = DEFAULT_WAIT, *, progress: ProgressOption = False) -> Self:
        """Wait until the job has ended, in whatever way. After WaitTimeoutError it goes on."""
        deadline = time.monotonic() + timeout
        with reporting(progress) as on_progress:
            while True:
                if on_progress and self.info.progress:
                    on_progress(self.info.progress)
                if self.status in FINAL_STATUSES:
                    return self
                self._poll(_PROGRESS_POLL if on_progress else _LONG_POLL, deadline, timeout)

    def _poll(self, longest: float, deadline: float, timeout: float) -> None:
        started = time.monotonic()
        wait = max(0.0, min(longest, deadline - started))
        try:
            response = self._connection.request("GET", self._path, wait=wait, deadline=deadline)
            self.info = answer(JobInfo, response)
        except ServiceUnavailableError as error:
            if time.monotonic() < deadline:
                error.add_note(f"Job {self.id} is not lost. Ask for it again later.")
                raise
        if self.status in FINAL_STATUSES:
            return
        # A proxy may drop the Prefer header, and a server may allow no waits.
        time.sleep(max(0.0, started + min(wait, _LEAST_INTERVAL) - time.monotonic()))
        if time.monotonic() >= deadline:
            message = (
                f"Job {self.id} is still {self.status} after {timeout:g} s. Wait, or cancel it."
            )
            raise WaitTimeoutError(message, self.id)

    def result(self, timeout: float = DEFAULT_WAIT, *, progress: ProgressOption = False) -> Result:
        """Wait, and fetch the factors. Raises a JobFailedError if the job has no tensor."""
        report = self._succeed(timeout, progress)
        factors, diagnostics = (
            self._connection.content(f"{self._path}/{name}.npz")
            for name in ("factors", "diagnostics")
        )
        return Result(report, model_from_npz(report, factors), from_npz(diagnostics))

    def tensor(
        self, slice: str = "", *, dtype: OutputType = "float64", timeout: float = DEFAULT_WAIT
    ) -> Array:
        """Wait, and fetch the tensor, or a slice of it such as "0:10,:,3"."""
        self._succeed(timeout)
        query = {"slice": slice, "dtype": dtype}
        content = self._connection.content(f"{self._path}/result.npy", params=query)
        return np.asarray(np.load(io.BytesIO(content), allow_pickle=False))

    def download(
        self,
        path: str | os.PathLike[str],
        slice: str = "",
        *,
        dtype: OutputType | None = None,
        axes: Sequence[str] = (),
        timeout: float = DEFAULT_WAIT,
    ) -> Path:
        """Wait, and write the tensor or a slice, whole or not at all, as the suffix says.

        `axes` say what each mode is, as in ("time", "y", "x"), where the job's `origin` does not.
        """
        shape = tuple(self.info.spec["operator"]["shape"])
        output = Output(Path(path), shape, origin_of(self.info), slice, dtype, axes)
        output.check_path()
        self._succeed(timeout)
        query = {"slice": slice, "dtype": dtype or "float64"}
        output.write(partial(self._connection.download, f"{self._path}/result.npy", params=query))
        return output.path

    def download_npz(
        self,
        path: str | os.PathLike[str],
        name: Literal["factors", "diagnostics"],
        *,
        timeout: float = DEFAULT_WAIT,
    ) -> Path:
        """Wait, and write one of these as it is stored. A job not recovered has diagnostics too."""
        if name not in ("factors", "diagnostics"):
            raise InvalidInputError('A job has "factors" and "diagnostics". Name one of them.')
        if name == "factors" or not self.wait(timeout).report:
            self._succeed(timeout)
        with replacing(Path(path)) as file:
            self._connection.download(f"{self._path}/{name}.npz", file)
        return Path(path)

    def cancel(self) -> Self:
        """Stop the job. Raises ServiceError if it has already succeeded or failed."""
        self.info = answer(JobInfo, self._connection.request("POST", f"{self._path}/cancel"))
        return self

    def delete(self) -> None:
        """Stop the job if need be, and remove it with its data. Doing so twice does no harm."""
        if not self._is_deleted:
            self._connection.request("DELETE", self._path)
        self._is_deleted = True

    def _succeed(self, timeout: float, progress: ProgressOption = False) -> Report:
        info = self.wait(timeout, progress=progress).info
        if info.status == "succeeded" and info.report:
            return info.report
        if info.status == "cancelled":
            raise JobCancelledError(f"Job {self.id} was cancelled.", job=info)
        failure = NotRecoveredError if info.report else JobFailedError
        raise failure(info.error.detail if info.error else "The job failed.", info.report, info)

    def __repr__(self) -> str:
        label = f" {self.info.label!r}" if self.info.label else ""
        verdict = f", {self.report.verdict}" if self.report else ""
        return f"<Job {self.id}{label} {self.status}{verdict}>"
