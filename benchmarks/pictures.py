"""Real pictures with no options set: the errors, and whether the estimate is honest.

Needs `pip install -e ".[benchmarks]"`.
"""

import statistics
from typing import Any

import numpy as np

from benchmarks import data
from benchmarks.harness import in_parallel, options, row, table
from testbed.problems import Trial
from unsketch import Report
from unsketch.compute.arrays import Array

SHARES = {
    "candle": 0.1,
    "camera": 0.25,
    "astronaut": 0.2,
    "carphone small": 0.05,
    "carphone colour": 0.05,
    "bikes small": 0.05,
    "brain": 0.1,
    "Kinetic": 0.01,
    "Pines": 0.01,
    "carphone": 0.05,
    "bikes": 0.03,
    "coffee": 0.2,
    "bunny small": 0.05,
}
_TOO_LARGE_FOR_FACE_SPLITTING = ("carphone", "bikes")
_SMALL = ("astronaut", "carphone small", "carphone colour", "bikes small", "brain")


def solve(tensor: Array, share: float, seed: int, kind: str, **solver: Any) -> tuple[float, Report]:
    return Trial.of(tensor, round(share * tensor.size), seed, kind=kind).solve(**solver)


def errors(kind: str, seeds: range, candle: str | None) -> None:
    table(f"Data, {kind}", "Shape", "Share", "Error", "Estimated", "Detail won", "Seconds")
    names = [name for name in SHARES if candle or name != "candle"]
    names = [n for n in names if kind == "hadamard" or n not in _TOO_LARGE_FOR_FACE_SPLITTING]
    tensors = [data.load(name, candle) for name in names]
    jobs = [(x, SHARES[n], s, kind) for n, x in zip(names, tensors, strict=True) for s in seeds]
    results = iter(in_parallel(solve, jobs, kind))
    for name, tensor in zip(names, tensors, strict=True):
        error, report = _median_run([next(results) for _ in seeds])
        shape, share = "x".join(map(str, tensor.shape)), f"{SHARES[name]:.0%}"
        row(name, shape, share, error, report.estimated_error, report.detail, report.seconds)


def _median_run(runs: list[tuple[float, Report]]) -> tuple[float, Report]:
    return sorted(runs, key=lambda run: run[0])[len(runs) // 2]


def orders(seeds: range) -> None:
    table("Data, hadamard", "Orders of the modes", "Lowest error", "Highest", "Ratio")
    for name in _SMALL:
        tensor = data.load(name)
        modes = np.arange(tensor.ndim)
        turns = [tuple(np.roll(way, k)) for way in (modes, modes[::-1]) for k in modes]
        jobs = [(tensor.transpose(turn), SHARES[name], seeds[0], "hadamard") for turn in turns]
        found = [error for error, _ in in_parallel(solve, jobs, name)]
        row(name, len(turns), min(found), max(found), max(found) / min(found))


def _dirtied(tensor: Array, flaw: str | float, seed: int) -> tuple[float, Report]:
    rng = np.random.default_rng(seed)
    trial = Trial.of(tensor, tensor.size // 20, seed, kind="hadamard")
    if isinstance(flaw, str):
        trial.spoil(flaw, 0.1, 0.1, rng)
    else:
        trial.add_noise(flaw, rng)
    return trial.solve()


def dirty(seeds: range) -> None:
    table("carphone small: noise, or 10% lost and 10% corrupted", "Error", "Estimated")
    tensor = data.load("carphone small")
    for flaw in (0.0, 0.02, 0.1, 0.3, "spikes", "zeros", "saturation", "stuck high"):
        runs = in_parallel(_dirtied, [(tensor, flaw, seed) for seed in seeds], "trials")
        error, report = _median_run(runs)
        row(flaw, error, report.estimated_error)


def crop(tensor: Array, entries: int, rng: np.random.Generator) -> Array:
    """A part from around the middle, of about this many entries, with its modes in any order."""
    sizes = list(tensor.shape)
    while np.prod(sizes) > entries:
        longest = int(np.argmax(sizes))
        sizes[longest] = int(sizes[longest] * rng.uniform(0.7, 0.95))
    spare = [n - size for n, size in zip(tensor.shape, sizes, strict=True)]
    starts = [rng.integers(extra // 4, extra * 3 // 4 + 1) for extra in spare]
    part = tensor[tuple(slice(a, a + size) for a, size in zip(starts, sizes, strict=True))]
    return part.transpose(rng.permutation(part.ndim))


def _estimated(tensor: Array, kind: str, setting: str, seed: int) -> float:
    """The estimate over the true error; NaN for a job that is not `approximate`."""
    rng = np.random.default_rng(seed)
    share, solver = rng.uniform(0.12, 0.3), {}
    if setting == "detail: false":
        solver = {"detail": False}
    elif setting == "rank given":
        solver = {"rank": {str(rng.choice(["tucker", "cp"])): int(rng.integers(2, 5))}}
    error, report = solve(tensor, share, seed, kind, **solver)
    return report.estimated_error / error if report.verdict == "approximate" else np.nan


def honesty(count: int, seed: int, candle: str | None) -> None:
    names = [*_SMALL, "camera", "coins", "cat", "coffee", "bunny small", "Pines", "Kinetic"]
    tensors = [data.load(n, candle) for n in [*names, "serology", *["candle"] * bool(candle)]]
    rng, kinds = np.random.default_rng(seed), ["face_splitting", "hadamard"] * 2 + ["dense"]
    table("Setting", "Jobs", "Approximate", "Within 1.25x", "Lowest ratio", "Median", "Highest")
    for setting, total in (
        ("none", count),
        ("detail: false", count // 3),
        ("rank given", count // 3),
    ):
        jobs = []
        for k in range(total):
            kind = kinds[k % len(kinds)]
            part = crop(tensors[k % len(tensors)], 5000 if kind == "dense" else 10_000, rng)
            jobs.append((part, kind, setting, seed + k))
        ratios = [r for r in in_parallel(_estimated, jobs, setting) if not np.isnan(r)]
        within = f"{np.mean([0.8 <= ratio <= 1.25 for ratio in ratios]):.0%}"
        spread = min(ratios), statistics.median(ratios), max(ratios)
        row(setting, total, len(ratios), within, *spread)


def main() -> None:
    parts = ("hadamard", "face_splitting", "orders", "dirty", "honesty")
    chosen = options(__doc__, *parts, candle=True)
    seeds = range(chosen.seed, chosen.seed + (1 if chosen.quick else 3))
    for name in chosen.only:
        if name == "honesty":
            honesty(21 if chosen.quick else 105, chosen.seed, chosen.candle)
        elif name in ("orders", "dirty"):
            (orders if name == "orders" else dirty)(seeds)
        else:
            errors(name, seeds, chosen.candle)


if __name__ == "__main__":
    main()
