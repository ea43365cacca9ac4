"""Everything that unsketch raises on purpose."""

from collections.abc import Mapping, Sequence
from typing import Any

from unsketch.spec import JobInfo, Report


class UnsketchError(Exception):
    """The root of the tree. The message names the cause and the cure."""


class InvalidInputError(UnsketchError, ValueError):
    """A spec, array or file was refused, here or by the service. Nothing was queued."""

    def __init__(self, message: str, errors: Sequence[Mapping[str, str]] = ()) -> None:
        super().__init__(message)
        self.errors = [dict(error) for error in errors]
        """One `{"pointer": ..., "detail": ...}` for each field at fault."""


def quoted(text: str, most: int = 40) -> str:
    """A user's text made fit for a message: short, with control characters escaped."""
    return repr(text if len(text) <= most else text[: most - 3] + "...")


def invalid(pointer: str, detail: str) -> InvalidInputError:
    """The error for one field, given by its JSON pointer."""
    return invalid_fields([{"pointer": pointer, "detail": detail}])


def invalid_fields(errors: Sequence[Mapping[str, str]]) -> InvalidInputError:
    sentences = []
    for error in errors:
        field = error["pointer"].strip("/").replace("/", ".")
        sentences.append(f"{field}: {error['detail']}" if field else error["detail"])
    return InvalidInputError(" ".join(sentences), errors)


class JobFailedError(UnsketchError):
    """A job ended without a tensor."""

    def __init__(
        self, message: str, report: Report | None = None, job: JobInfo | None = None
    ) -> None:
        super().__init__(message)
        self.report = report
        """The solver's report, if it got as far as one."""
        self.job = job
        """The job's final state, if it ran on a server."""


class NotRecoveredError(JobFailedError):
    """The solver ran, and its verdict is `not_recovered`."""


class JobCancelledError(JobFailedError):
    """The job was cancelled."""


class WaitTimeoutError(UnsketchError, TimeoutError):
    """A wait ran out. The job goes on, and can be waited for again."""

    def __init__(self, message: str, job_id: str = "") -> None:
        super().__init__(message)
        self.job_id = job_id


class ServiceError(UnsketchError):
    """The service refused a request or could not answer it."""

    def __init__(
        self, message: str, status: int | None = None, problem: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        """The HTTP status, if there was an answer."""
        self.problem = dict(problem or {})
        """The answer's RFC 9457 problem document."""


class AuthenticationError(ServiceError):
    """The API key is missing or wrong."""


class JobNotFoundError(ServiceError):
    """The job expired, was deleted, or belongs to another tenant."""


class ServiceUnavailableError(ServiceError):
    """The service stayed unreachable or busy for as long as the client retried."""
