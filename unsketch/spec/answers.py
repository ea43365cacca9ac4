"""What the service answers. Unknown fields are tolerated, so old clients read new servers."""

from datetime import datetime
from typing import Any, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

Status: TypeAlias = Literal["queued", "running", "succeeded", "failed", "cancelled"]
Verdict: TypeAlias = Literal["exact", "approximate", "not_recovered"]

FINAL_STATUSES: tuple[Status, ...] = ("succeeded", "failed", "cancelled")


class Answer(BaseModel):
    model_config = ConfigDict(frozen=True)


class Progress(Answer):
    iteration: int
    residual: float = Field(description="Misfit to the measurements, relative to their size.")


class Report(Answer):
    """What the solver found, and how far to trust it."""

    verdict: Verdict
    estimated_error: float = Field(description="Estimate of |result - truth| / |truth|, noise in.")
    residual: float = Field(description="Relative misfit to the measurements, less outliers.")
    rank: dict[str, int | list[int]]
    method: str
    iterations: int
    seconds: float
    measurements_used: int = Field(description="Readings that were not lost.")
    outliers: int = Field(description="Readings rejected as corrupted.")
    detail: bool = Field(False, description="Whether the detail stage beat the low-rank fit.")
    offset: float = Field(0.0, description="The constant found in every reading, and taken out.")
    shifts: int = Field(0, description="Places where readings were dropped or added, and mended.")
    drift: list[str] = Field([], description="What was taken out, of offset, gain, hum and lag.")
    note: str | None = Field(
        None, description="What was skipped or mended, is in doubt, or cannot be seen."
    )


class FieldProblem(Answer):
    pointer: str = Field(description="JSON pointer to the field at fault.")
    detail: str


class Problem(Answer):
    """An RFC 9457 problem document."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str
    errors: list[FieldProblem] = []


class JobInfo(Answer):
    """The state of a job."""

    id: str
    status: Status
    label: str | None = None
    attempts: int = 0
    ahead: int | None = Field(None, description="While queued: the jobs due to start before it.")
    worker_alive: bool | None = Field(None, description="While queued: whether any worker runs.")
    waiting_for: str | None = Field(
        None,
        description='While queued, besides a worker: "room" in the store, the end of the '
        'tenant\'s "own jobs", or the operator\'s "resume".',
    )
    axes: list[str] = Field([], description="What each mode is: as `spec.origin` says, or a guess.")
    source: str | None = Field(None, description="What was read from the uploaded file.")
    created_at: datetime
    started_at: datetime | None = None
    finished_at: datetime | None = None
    expires_at: datetime | None = None
    spec: dict[str, Any]
    progress: Progress | None = None
    report: Report | None = None
    error: Problem | None = None
    links: dict[str, str] = {}


class JobPage(Answer):
    jobs: list[JobInfo]
    next: str | None = Field(description="The cursor of the next page; null on the last.")


class CalibrationInfo(Answer):
    """A measured mask, a set of patterns, or an order of Walsh patterns."""

    id: str = Field(description="It depends only on the shape and the values.")
    shape: list[int]
    bytes: int = Field(description="What it takes of its tenant's share.")
    created_at: datetime
    expires_at: datetime = Field(description="Each job that uses it puts this off.")


class CalibrationList(Answer):
    calibrations: list[CalibrationInfo]


class Limits(Answer):
    """A tenant's. Null is no limit."""

    queued: int
    running: int | None
    bytes: int | None
    redis_bytes: int | None
    job_seconds: float = Field(description="For one job.")


class Usage(Answer):
    """What a tenant has taken of the server."""

    tenant: str
    queued: int
    running: int
    bytes: int = Field(description="Held by its jobs and calibrations, or reserved for results.")
    redis_bytes: int = Field(description="The part of that which is in Redis' memory.")
    solver_seconds: float = Field(description="Of all its jobs that have ended, deleted ones too.")
    limits: Limits


class Plan(Answer):
    """How many measurements a tensor needs, and what they cost."""

    rank: dict[str, int | list[int]]
    degrees_of_freedom: int = Field(description="No method recovers the tensor from fewer.")
    recommended_measurements: int
    compression: float = Field(description="Tensor entries per recommended measurement.")
    memory_bytes: int = Field(description="Estimate of the solver's peak memory at full speed.")
    refusal: str | None = Field(None, description="Why this server would refuse that job, if so.")
