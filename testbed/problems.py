"""Random problems, drawn as in Suryanarayanan and Rebrova's paper."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from unsketch import NotRecoveredError, Operator, Report, Result
from unsketch.compute.arrays import Array, Shape
from unsketch.lowrank import CP, LowRank, Tucker
from unsketch.operators import Rows
from unsketch.operators.random import KINDS
from unsketch.solvers import recover

CUBE = (15, 15, 15)
SUCCESS = 1e-4
"""The paper's bar: a relative error below this counts as recovered."""
DENSE, HADAMARD = {"kind": "dense"}, {"kind": "hadamard"}
RADEMACHER = {"distribution": "rademacher"}
FEW = [
    (CUBE, {"tucker": 2}, 190, {}),
    (CUBE, {"tucker": 4}, 280, {}),
    (CUBE, {"cp": 3}, 280, {}),
    (CUBE, {"tucker": 5}, 420, DENSE),
    (CUBE, {"cp": 5}, 420, DENSE),
    ((50,) * 3, {"tucker": 2}, 1250, {}),
    ((20,) * 4, {"tucker": 2}, 1200, {}),
]
UNUSUAL = [
    (CUBE, {"tucker": 2}, RADEMACHER),
    (CUBE, {"cp": 3}, RADEMACHER),
    ((40, 30), {"tucker": 4}, {}),
    ((8,) * 5, {"tucker": 2}, {}),
    ((20, 1, 25), {"tucker": 3}, {}),
    ((20, 25, 3), {"tucker": [4, 4, 3]}, {}),
    ((20, 25, 3), {"cp": 4}, RADEMACHER),
]


def relative_error(found: Array, truth: Array) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def draw(
    shape: Shape, rank: dict[str, Any], rng: np.random.Generator, mean: float = 0.1
) -> LowRank:
    if "cp" in rank:
        return CP([rng.normal(mean, 1, (size, rank["cp"])) for size in shape])
    ranks = Tucker.resolve_ranks(shape, rank["tucker"])
    bases = [np.linalg.svd(rng.normal(mean, 1, (size, size)))[0] for size in shape]
    factors = [basis[:, :r] for basis, r in zip(bases, ranks, strict=True)]
    return Tucker(rng.normal(mean, 1, ranks), factors)


def dof(shape: Shape, rank: dict[str, Any]) -> int:
    return draw(shape, rank, np.random.default_rng(0)).dof


def with_condition(model: LowRank, condition: float) -> LowRank:
    """Components that fall off geometrically, the first `condition` times the last."""
    rank = min(model.ranks)
    factors = [factor[:, :rank] for factor in model.factors]
    weights = np.geomspace(1, 1 / condition, rank)
    if isinstance(model, CP):
        return CP([factors[0] * weights, *factors[1:]])
    core = np.zeros((rank,) * len(factors))
    np.fill_diagonal(core, weights)
    return Tucker(core, factors)


@dataclass
class Trial:
    truth: Array
    operator: Operator
    measurements: Array

    @classmethod
    def of(cls, truth: Array, count: int | None, seed: int | None, **operator: Any) -> "Trial":
        sensor = Operator(truth.shape, seed, **operator)
        return cls(truth, sensor, sensor.measure(truth, count))

    @classmethod
    def random(
        cls, shape: Shape, rank: dict[str, Any], count: int, seed: int, **operator: Any
    ) -> "Trial":
        truth = draw(shape, rank, np.random.default_rng(seed)).to_tensor()
        return cls.of(truth, count, seed, **operator)

    def error(self, result: Result) -> float:
        return relative_error(result.tensor, self.truth)

    def solve(self, **options: Any) -> tuple[float, Report]:
        """The true error, infinite for a failed job, and the report."""
        try:
            result = recover(self.operator, self.measurements, **options)
        except NotRecoveredError as failure:
            return np.inf, failure.report
        return self.error(result), result.report

    def add_noise(self, level: float, rng: np.random.Generator) -> None:
        """Gaussian noise of standard deviation `level` times the tensor's norm."""
        noise = rng.standard_normal(len(self.measurements))
        self.measurements += level * np.linalg.norm(self.truth) * noise

    def spoil(self, how: str, corrupted: float, lost: float, rng: np.random.Generator) -> Array:
        """Corrupt and lose these shares of the readings; give the rows that are now wrong."""
        values, count = self.measurements, len(self.measurements)
        clean, size = values.copy(), np.linalg.norm(self.truth)
        wrong, gone, _ = np.split(
            rng.permutation(count), [int(corrupted * count), int((corrupted + lost) * count)]
        )
        if how == "spikes":
            values[wrong] += 10 * size * rng.standard_normal(len(wrong))
        elif how == "zeros":
            values[wrong] = 0
        elif how == "stuck high":
            values[wrong] = np.abs(clean).max()
        else:
            assert how == "saturation"
            limit = np.quantile(np.abs(clean), 1 - corrupted)
            np.clip(values, -limit, limit, out=values)
        values[gone] = np.nan
        return np.flatnonzero(np.abs(values - clean) > 0)


def spoilt(trial: Trial, flaw: str, rng: np.random.Generator) -> Trial:
    """0.5% of the readings dropped or doubled, or an offset in units of the readings' spread."""
    values, budget = trial.measurements, round(0.005 * len(trial.measurements))
    if "offset" in flaw:
        values = values + values.std() * (float(flaw.split()[1]) if flaw[0] == "o" else 3)
    while budget > 0 and flaw[0] != "o":
        length = min(int(rng.integers(1, 51)), budget) if "runs" in flaw else 1
        start, budget = int(rng.integers(len(values) - length)), budget - length
        run = slice(start, start + length)
        doubled = rng.random() < 0.5 if "runs" in flaw else "doubles" in flaw
        values = np.insert(values, start, values[run]) if doubled else np.delete(values, run)
    return Trial(trial.truth, trial.operator, values)


def against_the_clean_rows(size: float, seed: int) -> tuple[float, float]:
    """The error and the estimate, each over that of a solve without the corrupted rows."""
    trial, rng = Trial.random(CUBE, {"tucker": 2}, 1500, seed), np.random.default_rng(seed)
    trial.add_noise(0.01, rng)
    wrong = rng.choice(1500, 150, replace=False)
    trial.measurements[wrong] += size * np.linalg.norm(trial.truth) * rng.standard_normal(150)
    error, report = trial.solve()
    trial.measurements[wrong] = np.nan
    least_error, least = trial.solve()
    return error / least_error, report.estimated_error / least.estimated_error


def _times(values: Array) -> Array:
    return np.linspace(0, 1, len(values))


def _hum(values: Array) -> Array:
    angles = 2 * np.pi * 0.0371 * np.arange(len(values))
    hum = np.sin(angles + 1) + 0.5 * np.sin(2 * angles) + 0.3 * np.sin(3 * angles + 2)
    return values + 0.3 * values.std() * hum / hum.std()


def _lag(values: Array) -> Array:
    from scipy.signal import lfilter

    return np.asarray(lfilter([0.8], [1, -0.2], values, zi=0.2 * values[:1])[0])


FAULTS: dict[str, Callable[[Array], Array]] = {
    "offset": lambda values: values + values.std() * np.sin(2.5 * _times(values) - 0.5),
    "gain": lambda values: values * (0.9 + 0.2 * _times(values)),
    "hum": _hum,
    "lag": _lag,
}
"""What a detector does to readings in the order of time."""


def operator_rows(operator: Operator, count: int, start: int = 0) -> Rows:
    return KINDS[operator.kind].generate(operator._spec, np.arange(start, start + count))
