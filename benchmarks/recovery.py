"""What the default method recovers: from few measurements, without a rank, from dirty sensors."""

import math
import statistics
from typing import Any

import numpy as np
from tensorly import datasets

from benchmarks.harness import in_parallel, label, options, row, seconds, table
from testbed.problems import (
    CUBE,
    FEW,
    HADAMARD,
    SUCCESS,
    UNUSUAL,
    Trial,
    dof,
    draw,
    operator_rows,
    with_condition,
)
from unsketch import NotRecoveredError, Operator
from unsketch.compute.arrays import Array, Shape
from unsketch.solvers import recover


def recovered(shape: Shape, rank: Any, count: int, operator: Any, seed: int) -> bool:
    return Trial.random(shape, rank, count, seed, **operator).solve(rank=rank)[0] < SUCCESS


def successes(work: Any, case: tuple[Any, ...], seeds: range) -> str:
    return f"{sum(in_parallel(work, [(*case, s) for s in seeds], 'trials'))} of {len(seeds)}"


def few(seeds: range) -> None:
    ratios = (1.5, 1.25, 1.15)
    table("Problem", "dof", "m", "Recovered", *(f"At {ratio} dof" for ratio in ratios))
    for shape, rank, count, operator in FEW:
        counts = [count, *(math.ceil(ratio * dof(shape, rank)) for ratio in ratios)]
        some = seeds if shape == CUBE else seeds[:10]
        rates = [successes(recovered, (shape, rank, m, operator), some) for m in counts]
        row(label(shape, rank, **operator), dof(shape, rank), count, *rates)


def hadamard(seeds: range) -> None:
    table("Problem, at 1.6 dof", "Recovered")
    for shape in (CUBE, (16,) * 3):
        for rank in ({"tucker": 2}, {"tucker": 4}, {"cp": 3}):
            case = (shape, rank, math.ceil(1.6 * dof(shape, rank)), HADAMARD)
            row(label(shape, rank, **HADAMARD), successes(recovered, case, seeds))


def _recovered_from_factors(size: int, ratio: float, seed: int) -> bool:
    truth = draw((size,) * 3, {"tucker": 5}, np.random.default_rng(seed), mean=0)
    operator = Operator(truth.shape, seed)
    values = operator_rows(operator, math.ceil(ratio * truth.dof)).predict(truth)
    try:
        return recover(operator, values, 5)._model.distance(truth) < SUCCESS * truth.norm()
    except NotRecoveredError:
        return False


def large(seeds: range) -> None:
    table("Problem", "Measurements, in dof", "Recovered")
    for size, ratio in ((256, 2.0), (128, 1.6)):
        found = successes(_recovered_from_factors, (size, ratio), seeds[:10])
        row(label((size,) * 3, {"tucker": 5}), ratio, found)
    for ratio in (1.3, 1.4):
        case = ((20,) * 4, {"tucker": 2}, round(160 * ratio), {})
        row(label(*case[:2]), ratio, successes(recovered, case, seeds[:10]))


def twisted(rank: dict[str, Any], twist: str, seed: int) -> bool:
    model = draw(CUBE, rank, np.random.default_rng(seed))
    count = 3 * model.dof
    if twist == "condition number 1000":
        model = with_condition(model, 1000)
    elif twist == "rank overstated by 2":
        rank = {form: value + 2 for form, value in rank.items()}
    else:
        model = model.scaled(float(twist.split()[-1]))
    return Trial.of(model.to_tensor(), count, seed).solve(rank=rank)[0] < SUCCESS


def unusual(seeds: range) -> None:
    table("Problem, at 3 dof", "Recovered")
    for shape, rank, operator in UNUSUAL:
        case = (shape, rank, 3 * dof(shape, rank), operator)
        row(label(shape, rank, **operator), successes(recovered, case, seeds))
    for twist in ("condition number 1000", "rank overstated by 2", "times 1e12", "times 1e-12"):
        for rank in ({"tucker": 3}, {"cp": 3}):
            row(f"{label(CUBE, rank)}, {twist}", successes(twisted, (rank, twist), seeds))


def choose_rank(trial: Trial, form: str) -> tuple[float, Any, float]:
    """The true error, the report, and the time over that of one solve at the rank chosen."""
    error, report = trial.solve(rank={form: "auto"}, detail=False)
    return error, report, report.seconds / seconds(lambda: trial.solve(rank=report.rank))


def exact_rank(shape: Shape, rank: dict[str, Any], seed: int) -> tuple[bool, float]:
    model = draw(shape, rank, np.random.default_rng(seed))
    trial = Trial.of(model.to_tensor(), 4 * model.dof, seed)
    error, report, cost = choose_rank(trial, model.name)
    return error < SUCCESS and report.rank == {model.name: model.describe_ranks(model.ranks)}, cost


def ranks(seeds: range) -> None:
    table("Exact data, at 4 dof", "True rank found", "Time over one solve, median")
    for shape, rank in [
        (CUBE, {"tucker": 2}),
        (CUBE, {"tucker": 5}),
        ((20, 15, 10), {"tucker": [5, 3, 2]}),
        ((40, 30), {"tucker": 4}),
        ((12,) * 4, {"tucker": [3, 2, 2, 3]}),
        ((8,) * 5, {"tucker": 2}),
        (CUBE, {"cp": 3}),
        (CUBE, {"cp": 5}),
    ]:
        results = in_parallel(exact_rank, [(shape, rank, seed) for seed in seeds], "trials")
        found, costs = zip(*results, strict=True)
        row(label(shape, rank), f"{sum(found)} of {len(seeds)}", statistics.median(costs))


def real_data(candle: str | None) -> dict[str, Array]:
    pines = np.asarray(datasets.load_indian_pines().tensor)
    tensors = {
        "Kinetic": datasets.load_kinetic().tensor,
        "Indian Pines [:64, :64]": pines[:64, :64],
        "COVID-19 serology": datasets.load_covid19_serology().tensor,
        **({"Candle": np.load(candle)} if candle else {}),
    }
    return {name: np.asarray(tensor, np.float64) for name, tensor in tensors.items()}


def real(seeds: range, candle: str | None) -> None:
    table(
        "Data",
        "Measured",
        "Rank",
        "Error, worst",
        "Median",
        "Estimated",
        "Seconds",
        "Over one solve",
    )
    shares = {"Candle": (0.25, 0.1), "Kinetic": (0.01,), "COVID-19 serology": (0.25,)}
    for name, tensor in real_data(candle).items():
        for share in shares.get(name, (0.02,)):
            trials = [Trial.of(tensor, round(share * tensor.size), seed) for seed in seeds]
            results = in_parallel(choose_rank, [(trial, "tucker") for trial in trials], name)
            results.sort(key=lambda result: result[0])
            error, report, _ = results[len(results) // 2]
            cost = statistics.median(result[2] for result in results)
            rank, worst = report.rank["tucker"], results[-1][0]
            row(
                name,
                f"{share:.0%}",
                rank,
                worst,
                error,
                report.estimated_error,
                report.seconds,
                cost,
            )


def cleaned(how: str, rank: Any, seed: int) -> bool:
    trial = Trial.random(CUBE, {"tucker": 2}, 1500, seed)
    wrong = trial.spoil(how, 0.2, 0.2, np.random.default_rng(seed))
    if trial.solve(rank=rank)[0] >= SUCCESS:
        return False
    reported = set(recover(trial.operator, trial.measurements, rank).outliers)
    return reported <= set(wrong) and len(reported) >= 0.99 * len(wrong)


def noise_penalty(level: float, seed: int) -> float:
    free = dof(CUBE, {"tucker": 2})
    trial = Trial.random(CUBE, {"tucker": 2}, 10 * free, seed)
    trial.add_noise(level, np.random.default_rng(seed))
    return trial.solve(rank=2)[0] / (level * math.sqrt(1 / 9))


def dirty(seeds: range) -> None:
    table("20% corrupted, 20% lost", "Recovered and reported, rank given", "Rank chosen")
    for how in ("spikes", "zeros", "saturation", "stuck high"):
        row(how, *(successes(cleaned, (how, rank), seeds) for rank in (2, None)))
    table("Gaussian noise", "Error over the least-squares bound, median", "Mean")
    for level in (0.001, 0.1):
        ratios = in_parallel(noise_penalty, [(level, seed) for seed in seeds], "trials")
        row(level, statistics.median(ratios), statistics.fmean(ratios))


def main() -> None:
    chosen = options(
        __doc__, "few", "large", "hadamard", "unusual", "ranks", "real", "dirty", candle=True
    )
    seeds = range(chosen.seed, chosen.seed + (10 if chosen.quick else 50))
    for part in (few, large, hadamard, unusual, ranks, dirty):
        if part.__name__ in chosen.only:
            part(seeds)
    if "real" in chosen.only:
        real(seeds[: 2 if chosen.quick else 7], chosen.candle)


if __name__ == "__main__":
    main()
