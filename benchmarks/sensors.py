"""Readings as real sensors send them: with an offset, shifted, and both noisy and corrupted.

`real` needs `pip install -e ".[benchmarks]"`.
"""

import statistics

import numpy as np

from benchmarks import data
from benchmarks.harness import in_parallel, options, row, table
from benchmarks.pictures import SHARES
from benchmarks.recovery import successes
from testbed.problems import CUBE, SUCCESS, Trial, against_the_clean_rows, spoilt
from unsketch.compute.arrays import Array

TUCKER = {"tucker": 2}
FLAWS = ("offset 0.05", "offset 1000", "single drops", "single doubles", "runs", "runs and offset")


def _real(tensor: Array, share: float, kind: str, flaw: str | None, seed: int) -> float:
    trial = Trial.of(tensor, round(share * tensor.size), seed, kind=kind)
    return (spoilt(trial, flaw, np.random.default_rng(seed)) if flaw else trial).solve()[0]


def real(seeds: range, candle: str | None) -> None:
    table("Error over the clean job's, median", *FLAWS)
    cases = [
        ("Kinetic", "face_splitting"),
        ("carphone small", "hadamard"),
        ("astronaut", "hadamard"),
    ]
    for name, kind in [("candle", "face_splitting")] * bool(candle) + cases:
        case = data.load(name, candle), SHARES[name], kind
        jobs = [(*case, flaw, seed) for flaw in (None, *FLAWS) for seed in seeds]
        clean, *others = np.reshape(in_parallel(_real, jobs, name), (-1, len(seeds)))
        row(f"{name}, {kind}", *(float(np.median(errors / clean)) for errors in others))


def shifted(flaw: str, seed: int) -> Trial:
    trial, rng = Trial.random(CUBE, TUCKER, 1500, seed), np.random.default_rng(seed)
    values, few = trial.measurements, int(rng.integers(1, 4))
    if flaw == "a header":
        values = np.concatenate([100 * rng.random(few), values])
    elif flaw == "a late start":
        values = values[few:]
    else:
        values = np.delete(values, rng.choice(1500, 3 if "three" in flaw else 1, replace=False))
    return Trial(trial.truth, trial.operator, values + 5 * values.std() * ("offset" in flaw))


def _mended(flaw: str, seed: int) -> bool:
    return shifted(flaw, seed).solve()[0] < SUCCESS


def shifts(seeds: range) -> None:
    table("15x15x15 Tucker 2 from 1,500 readings", "Recovered")
    for flaw in ("one drop", "three drops", "a header", "a late start", "one drop and an offset"):
        row(flaw, successes(_mended, (flaw,), seeds))


def corruption(seeds: range) -> None:
    table("1% noise, and 10% corrupted by", "Error ratio, median", "Estimate ratio, median", "Most")
    for size in (0.03, 0.05, 0.1, 0.3, 1.0, 100.0):
        errors, estimates = zip(
            *in_parallel(against_the_clean_rows, [(size, s) for s in seeds], "trials"), strict=True
        )
        row(size, statistics.median(errors), statistics.median(estimates), max(estimates))


def main() -> None:
    chosen = options(__doc__, "shifts", "corruption", "real", candle=True)
    seeds = range(chosen.seed, chosen.seed + (10 if chosen.quick else 50))
    for part in (shifts, corruption):
        if part.__name__ in chosen.only:
            part(seeds)
    if "real" in chosen.only:
        real(seeds[: 1 if chosen.quick else 3], chosen.candle)


if __name__ == "__main__":
    main()
