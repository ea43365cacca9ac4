"""Recover low-rank tensors from a few random measurements and a seed.

The names here, and `unsketch.solvers.recover`, are the public interface. All else may change.
"""

from unsketch.client.client import Client
from unsketch.client.job import Job
from unsketch.errors import (
    AuthenticationError,
    InvalidInputError,
    JobCancelledError,
    JobFailedError,
    JobNotFoundError,
    NotRecoveredError,
    ServiceError,
    ServiceUnavailableError,
    UnsketchError,
    WaitTimeoutError,
)
from unsketch.results.result import Result
from unsketch.sensing.operator import Operator
from unsketch.spec import JobInfo, Plan, Progress, Report, Usage

__all__ = [
    "AuthenticationError",
    "Client",
    "InvalidInputError",
    "Job",
    "JobCancelledError",
    "JobFailedError",
    "JobInfo",
    "JobNotFoundError",
    "NotRecoveredError",
    "Operator",
    "Plan",
    "Progress",
    "Report",
    "Result",
    "ServiceError",
    "ServiceUnavailableError",
    "UnsketchError",
    "Usage",
    "WaitTimeoutError",
]
