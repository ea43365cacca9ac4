"""The service's estimate of a job's memory, against the peak that solving it really adds."""

from typing import Any

import numpy as np

from benchmarks.harness import in_fresh_process, label, options, row, table
from testbed.memory import memory_bytes, reset_peak
from testbed.problems import draw, operator_rows, with_condition
from unsketch import Operator
from unsketch.compute.arrays import Shape
from unsketch.jobs.recovery import Recovery, job_spec
from unsketch.operators.random import operator_bytes
from unsketch.solvers.pipeline import solve

MIB = 1 << 20
CASES = [
    ((15, 15, 15), {"tucker": 4}, 250, "face_splitting", "auto"),
    ((50, 50, 50), {"tucker": 6}, 1300, "face_splitting", "auto"),
    ((256,) * 3, {"tucker": 5}, 40_000, "face_splitting", "auto"),
    ((256,) * 3, {"cp": 20}, 50_000, "face_splitting", "auto"),
    ((1024,) * 3, {"tucker": 5}, 30_000, "face_splitting", "auto"),
    ((60, 60, 60), {"tucker": 25}, 40_000, "face_splitting", "auto"),
    ((8, 8, 8), {"tucker": 2}, 1_000_000, "face_splitting", "auto"),
    ((3000, 40), {"tucker": 3}, 20_000, "face_splitting", "auto"),
    ((8,) * 6, {"cp": 12}, 30_000, "face_splitting", "auto"),
    ((6,) * 8, {"tucker": 3}, 30_000, "face_splitting", "auto"),
    ((40, 40, 10), {"tucker": 7}, 2000, "dense", "auto"),
    ((100, 100), {"tucker": 10}, 3000, "dense", "auto"),
    ((160,) * 3, {"tucker": 6}, 40_000, "hadamard", "auto"),
    ((200,) * 3, {"tucker": 2}, 4000, "face_splitting", "trim_tiht"),
    ((40,) * 4, {"cp": 3}, 4000, "face_splitting", "kacz_tiht"),
    ((30,) * 3, {"cp": 3}, 2000, "dense", "kacz_tiht"),
]


def peak(
    shape: Shape, rank: Any, count: int, kind: Any, method: str, seconds: float, choose: bool
) -> tuple[int, int, Any]:
    """The bytes allowed and taken, and the rank. Noise drives the solver through all its stages."""
    rng, operator = np.random.default_rng(0), Operator(shape, 0, kind)
    truth = with_condition(draw(shape, {"cp": 30}, rng), 100) if choose else draw(shape, rank, rng)
    block = {"dense": 50, "hadamard": count}.get(kind, 500)
    parts = [operator_rows(operator, block, k).predict(truth) for k in range(0, count, block)]
    values = np.concatenate(parts)[:count]
    values += 0.1 * truth.norm() * (not choose) * rng.standard_normal(count)
    # Making a large operator takes time of its own.
    seconds += operator_bytes(kind, shape, count)[1] / (40 * MIB)
    solver = {"method": method, "time_limit": seconds}
    job = Recovery.check(job_spec(operator, rank, solver), values)
    allowed = job.memory_bytes() + operator_bytes(kind, shape, count)[1]
    if choose:
        job = Recovery.check(job_spec(operator, dict.fromkeys(rank, "auto"), solver), values)
    before = reset_peak()
    report = solve(job, memory_limit=allowed).report
    return allowed, memory_bytes() - before, report.rank


def main() -> None:
    seconds = 4 if options(__doc__).quick else 15
    table("Job", "m", "Estimate, MiB", "Measured, MiB", "Measured over estimate")
    for choose, cases in (
        (False, CASES),
        (True, [((120,) * 3, {"tucker": 8}, 40_000, *CASES[0][3:])]),
    ):
        for shape, rank, count, kind, method in cases:
            allowed, taken, found = in_fresh_process(
                peak, shape, rank, count, kind, method, seconds, choose
            )
            name = label(shape, found if choose else rank, kind=kind, method=method)
            name += ", rank chosen within that limit" if choose else ""
            row(name, count, round(allowed / MIB), round(taken / MIB), taken / allowed)


if __name__ == "__main__":
    main()
