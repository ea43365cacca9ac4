"""Whether the verdict and the estimated error are honest, over a mixture of hard jobs."""

import dataclasses
import statistics
from collections import Counter

import numpy as np

from benchmarks.harness import in_parallel, options, row, table
from benchmarks.recovery import real_data
from testbed.problems import SUCCESS, Trial, draw, with_condition
from unsketch import Report
from unsketch.compute.arrays import Array

CASES = ("too few", "wrong rank", "decaying", "noise", "real data", "wrong seed", "modes swapped")


def real_crop(tensors: list[Array], rng: np.random.Generator) -> Array:
    tensor = tensors[rng.integers(len(tensors))]
    sizes = [min(n, rng.integers(8, 25 if tensor.ndim == 3 else 13)) for n in tensor.shape]
    starts = [rng.integers(n - size + 1) for n, size in zip(tensor.shape, sizes, strict=True)]
    return tensor[tuple(slice(a, a + size) for a, size in zip(starts, sizes, strict=True))]


def job(case: str, crop: Array, seed: int) -> tuple[float, Report]:
    rng = np.random.default_rng(seed)
    shape = tuple(rng.choice(np.arange(6, 21), rng.choice([2, 3, 3, 3, 4]), replace=False))
    form, rank = str(rng.choice(["tucker", "cp"])), int(rng.integers(2, 5))
    model = draw(shape, {form: rank}, rng)
    count = round(model.dof * np.exp(rng.uniform(np.log(1.5), np.log(10))))
    truth, asked = model.to_tensor(), rank if rng.random() < 0.5 else "auto"
    if case == "too few":
        count = round(model.dof * rng.uniform(1, 1.3))
    elif case == "wrong rank":
        asked = rank - 1
    elif case == "decaying":
        truth = with_condition(draw(shape, {"cp": 12}, rng), 10 ** rng.uniform(2, 6)).to_tensor()
    elif case == "real data":
        truth, count, asked = crop, max(300, round(crop.size * rng.uniform(0.05, 0.3))), "auto"
    operator = {"distribution": str(rng.choice(["gaussian", "rademacher"]))}
    if truth.size < 3000 and rng.random() < 0.2:
        operator["kind"] = "dense"
    trial = Trial.of(truth, count, seed, **operator)
    if case == "noise":
        trial.add_noise(10 ** rng.uniform(-6, -0.5), rng)
    elif case == "wrong seed":
        trial.operator = dataclasses.replace(trial.operator, seed=seed + 1)
    elif case == "modes swapped":
        # Sizes that share ceil(n / 4) share their random vectors too, and a dense operator just
        # reshapes. Those jobs rightly recover a related tensor, so they are not drawn.
        truth = draw((*shape[:-1], shape[0] + 4), {form: rank}, rng).to_tensor()
        trial, shape = Trial.of(truth, 2 * count, seed), truth.shape
        trial.operator = dataclasses.replace(trial.operator, shape=shape[::-1])
        trial.truth = truth.T
    return trial.solve(rank={form: asked})


def main() -> None:
    chosen = options(__doc__, candle=True)
    tensors, rng = list(real_data(chosen.candle).values()), np.random.default_rng(chosen.seed)
    cases = CASES * (15 if chosen.quick else 100)
    jobs = [(case, real_crop(tensors, rng), chosen.seed + k) for k, case in enumerate(cases)]
    results = in_parallel(job, jobs, "jobs")
    groups = {case: [case] for case in CASES} | {"all noiseless": set(CASES) - {"noise"}}
    table(
        "Jobs", "exact", "approximate", "not_recovered", "exact, yet above 1e-4",
        "Estimate within 1.5x", "Too low", "With outliers reported", "With an offset or shift",
        "Seconds, median", "Most",
    )  # fmt: skip
    for name, members in groups.items():
        runs = [result for case, result in zip(cases, results, strict=True) if case in members]
        verdicts = Counter(report.verdict for _, report in runs)
        ratios = [r.estimated_error / error for error, r in runs if r.verdict == "approximate"]
        times = [report.seconds for _, report in runs]
        row(
            name,
            *(verdicts[verdict] for verdict in ("exact", "approximate", "not_recovered")),
            sum(error > SUCCESS for error, report in runs if report.verdict == "exact"),
            f"{np.mean([1 / 1.5 <= ratio <= 1.5 for ratio in ratios]):.0%}" if ratios else "",
            sum(ratio < 1 / 1.5 for ratio in ratios),
            sum(report.outliers > 0 for error, report in runs if error < np.inf),
            sum(bool(report.offset or report.shifts) for _, report in runs),
            statistics.median(times),
            max(times),
        )


if __name__ == "__main__":
    main()
