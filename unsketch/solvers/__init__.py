"""Recovery without a server."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from unsketch.compute import threads
from unsketch.display.progress import ProgressOption, reporting
from unsketch.errors import NotRecoveredError
from unsketch.jobs.recovery import RankLike, Recovery, job_spec
from unsketch.results.result import Result
from unsketch.sensing.operator import Operator
from unsketch.solvers.pipeline import solve

__all__ = ["recover"]

_THREAD_POOLS = ThreadpoolController()


def recover(
    operator: Operator,
    measurements: ArrayLike,
    rank: RankLike = None,
    *,
    solver: Mapping[str, Any] | None = None,
    progress: ProgressOption = False,
    **options: Any,
) -> Result:
    """Recover a tensor in this process. Arguments and result are those of `Client.recover`.

    Raises InvalidInputError for bad input, and NotRecoveredError if the answer would mean nothing.
    """
    spec = job_spec(operator, rank, {**(solver or {}), **options})
    job = Recovery.check(spec, measurements, operator._calibration)
    # BLAS would split its sums by the number of threads. Ours give a worker's answer bit for bit.
    with _THREAD_POOLS.limit(limits=1, user_api="blas"), reporting(progress) as on_progress:
        outcome = solve(job, on_progress, cores=threads.usable_cores())
    if outcome.model is None:
        raise NotRecoveredError(outcome.advice, outcome.report)
    return Result(outcome.report, outcome.model, outcome.diagnostics)
