"""How many measurements recovery takes, against what `plan` recommends.

`calibration` holds the shapes that the rule's constants were fitted to. `check` holds others.
"""

import math
from typing import Any

from benchmarks.harness import in_parallel, label, options, row, table
from benchmarks.recovery import recovered
from testbed.problems import DENSE, HADAMARD, RADEMACHER
from unsketch.compute.arrays import Shape
from unsketch.jobs.planning import make_plan
from unsketch.spec import PlanRequest

CASES: dict[str, list[tuple[Shape, dict[str, Any], dict[str, str]]]] = {
    "calibration": [
        ((20, 20), {"tucker": 1}, {}),
        ((60, 40), {"tucker": 4}, {}),
        ((300, 200), {"tucker": 3}, {}),
        ((6, 6, 6), {"tucker": 2}, {}),
        ((15, 15, 15), {"tucker": 1}, {}),
        ((15, 15, 15), {"tucker": 2}, {}),
        ((15, 15, 15), {"tucker": 6}, {}),
        ((15, 15, 15), {"cp": 4}, {}),
        ((50, 50, 50), {"tucker": 2}, {}),
        ((50, 50, 50), {"tucker": 6}, {}),
        ((50, 50, 50), {"cp": 6}, {}),
        ((150, 150, 150), {"tucker": 4}, {}),
        ((10,) * 4, {"tucker": 2}, {}),
        ((10,) * 4, {"cp": 4}, {}),
        ((20,) * 4, {"tucker": 2}, {}),
        ((20,) * 4, {"tucker": 4}, {}),
        ((50,) * 4, {"cp": 3}, {}),
        ((6,) * 5, {"tucker": 2}, {}),
        ((12,) * 5, {"tucker": 1}, {}),
        ((12,) * 5, {"tucker": 3}, {}),
        ((12,) * 5, {"cp": 4}, {}),
        ((8,) * 6, {"cp": 2}, {}),
        ((6,) * 8, {"cp": 2}, {}),
        ((12, 12, 12), {"tucker": 2}, DENSE),
        ((7,) * 4, {"cp": 3}, DENSE),
        ((35, 80), {"tucker": 6}, {}),
        ((120, 25), {"cp": 2}, RADEMACHER),
        ((40, 40, 10), {"tucker": [6, 7, 2]}, {}),
        ((25, 18, 30), {"tucker": 3}, RADEMACHER),
        ((64, 48, 3), {"cp": 3}, {}),
        ((90, 70, 110), {"cp": 3}, {}),
        ((9, 14, 11), {"cp": 2}, DENSE),
        ((16, 24, 8, 12), {"tucker": [3, 3, 2, 2]}, {}),
        ((30, 14, 22, 9), {"cp": 3}, {}),
        ((7, 9, 5, 10, 8), {"tucker": 2}, {}),
        ((14, 10, 16, 8, 12), {"cp": 2}, {}),
        ((24,) * 3, {"tucker": 2}, HADAMARD),
        ((40,) * 3, {"tucker": 3}, HADAMARD),
        ((64,) * 3, {"tucker": 2}, HADAMARD),
        ((16,) * 4, {"tucker": 2}, HADAMARD),
        ((24,) * 4, {"cp": 3}, HADAMARD),
    ],
    "check": [
        ((45, 70), {"tucker": 5}, RADEMACHER),
        ((90, 30), {"cp": 3}, {}),
        ((32, 24, 12), {"tucker": [4, 4, 2]}, {}),
        ((28, 20, 16), {"cp": 3}, RADEMACHER),
        ((100, 80, 60), {"tucker": 4}, {}),
        ((11, 8, 13), {"tucker": 3}, DENSE),
        ((18, 12, 14, 9), {"tucker": [3, 2, 2, 2]}, {}),
        ((13, 21, 11, 15), {"cp": 2}, {}),
        ((9, 6, 11, 7, 10), {"tucker": 2}, {}),
        ((10, 7, 9, 13, 6), {"cp": 3}, {}),
        ((50, 36, 44), {"tucker": 3}, HADAMARD),
        ((21, 12, 18, 14), {"cp": 2}, HADAMARD),
    ],
}


def rate(shape: Shape, rank: Any, count: int, operator: Any, seeds: range) -> float:
    cases = [(shape, rank, count, operator, seed) for seed in seeds]
    return sum(in_parallel(recovered, cases, f"m = {count}")) / len(seeds)


def reliable(shape: Shape, rank: Any, count: int, operator: Any, seeds: range) -> bool:
    """Whether 95% recover. Failures are slow, so this stops at the first too many."""
    failures = 0.0
    for start in range(0, len(seeds), 4):
        batch = seeds[start : start + 4]
        failures += len(batch) * (1 - rate(shape, rank, count, operator, batch))
        if failures > 0.05 * len(seeds):
            return False
    return True


def main() -> None:
    chosen = options(__doc__, *CASES)
    seeds = range(chosen.seed, chosen.seed + (12 if chosen.quick else 40))
    for name in chosen.only:
        table(f"Problem ({name})", "dof", "Recommended", "Recovered there", "Needed", "Ratio")
        for shape, rank, operator in CASES[name]:
            plan = make_plan(PlanRequest(operator={"shape": shape, **operator}, rank=rank))
            dof, count = plan.degrees_of_freedom, plan.recommended_measurements
            needed = count
            while not reliable(shape, rank, needed, operator, seeds[:20]):
                needed = math.ceil(needed * 1.2)
            while (fewer := int(needed / 1.15)) > dof and reliable(
                shape, rank, fewer, operator, seeds[:20]
            ):
                needed = fewer
            there = f"{rate(shape, rank, count, operator, seeds):.0%}"
            row(label(shape, rank, **operator), dof, count, there, needed, count / needed)


if __name__ == "__main__":
    main()
