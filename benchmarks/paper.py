"""The experiments of Suryanarayanan and Rebrova (arXiv 2502.02843), with `auto` beside them.

paper-successes.csv holds the authors' success counts, from the data behind their figures.
"""

import contextlib
import csv
import itertools
import math
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.harness import in_parallel, label, options, row, table
from testbed.problems import CUBE, SUCCESS, Trial, operator_rows
from unsketch.compute.arrays import Array, Shape
from unsketch.lowrank import FORMATS
from unsketch.solvers.fit import Fit
from unsketch.solvers.fitting import search
from unsketch.solvers.paper import THRESHOLDING_METHODS, thresholding
from unsketch.solvers.readings import Readings
from unsketch.solvers.run import Run
from unsketch.spec import SolverSpec

METHODS = {"tiht": "TIHT", "trim_tiht": "TrimTIHT", "kacz_tiht": "KaczTIHT", "auto": "auto"}
COLOURS = dict(zip(METHODS, ("#8a8f98", "#d9822b", "#7a5bb5", "#1f6f8b"), strict=True))
ITERATIONS = 200


def true_error(fit: Fit, truth: Array) -> float:
    return float(np.linalg.norm(fit.model.to_tensor() - truth) / np.linalg.norm(truth))


def iterates(trial: Trial, rank: dict[str, Any], **solver: Any) -> list[Fit]:
    """The method's iterates up to its end. It never sees the true tensor."""
    ((name, value),) = rank.items()
    form, run, fits = FORMATS[name], Run(SolverSpec(**solver)), []
    readings = Readings(operator_rows(trial.operator, len(trial.measurements)), trial.measurements)
    ranks = form.resolve_ranks(trial.truth.shape, value)
    if solver["method"] == "auto":
        # It offers no hook, but gives the same answer each time: rerun it with each limit.
        search.solve(readings, form, ranks, run)
        limits = range(1, len(run.history) + 1)
        runs = (Run(SolverSpec(**solver | {"max_iterations": limit})) for limit in limits)
        return [search.solve(readings, form, ranks, limited) for limited in runs]
    iteration = THRESHOLDING_METHODS[solver["method"]](run)

    def recorded(fit: Fit) -> Fit:
        fits.append(iteration(fit))
        return fits[-1]

    with contextlib.suppress(thresholding.DivergenceError):
        thresholding.iterate(readings, form, ranks, run, recorded)
    return fits


def errors(trial: Trial, rank: dict[str, Any], method: str, **solver: Any) -> Array:
    """The true error after 0 to 200 iterations; the last one repeats once the method has ended."""
    fits = iterates(trial, rank, method=method, max_iterations=ITERATIONS, **solver)
    found = [1.0, *(true_error(fit, trial.truth) for fit in fits)]
    return np.array(found + found[-1:] * (ITERATIONS + 1 - len(found)))


def random_errors(shape: Shape, rank: Any, count: int, kind: str, method: str, seed: int) -> Array:
    return errors(Trial.random(shape, rank, count, seed, kind=kind), rank, method)


def outcomes(rank: dict[str, Any], count: int, kind: str, seed: int) -> list[bool]:
    trial, solver = Trial.random(CUBE, rank, count, seed, kind=kind), {"tolerance": 1e-5}
    ends = [
        iterates(trial, rank, method=m, max_iterations=ITERATIONS, **solver)
        for m in THRESHOLDING_METHODS
    ]
    paper = [bool(fits) and true_error(fits[-1], trial.truth) < SUCCESS for fits in ends]
    return [*paper, trial.solve(rank=rank, max_iterations=ITERATIONS)[0] < SUCCESS]


def transition(counts: list[int], successes: Any) -> int | str:
    """The first m at which 45 of 50 succeed."""
    return next((m for m, s in zip(counts, successes, strict=True) if s >= 45), "never")


def success_rates(seeds: range, _: str | None) -> Any:
    with Path(__file__).with_name("paper-successes.csv").open() as file:
        entries = list(csv.DictReader(file))
    figure, panels = plt.subplots(2, 3, figsize=(12, 6.5), sharey=True, layout="constrained")
    table("First m with 45 of 50: ours (authors')", *METHODS.values())
    groups = itertools.groupby(entries, lambda entry: (entry["operator"], entry["rank"]))
    for panel, ((kind, text), group) in zip(panels.flat, groups, strict=True):
        lines, rank = list(group), {text.split()[0]: int(text.split()[1])}
        counts, name = [int(line["m"]) for line in lines], label(CUBE, rank, kind=kind)
        found = in_parallel(
            outcomes, [(rank, m, kind, seed) for m in counts for seed in seeds], name
        )
        ours = 50 * np.reshape(found, (len(counts), len(seeds), -1)).mean(axis=1)
        cells = []
        for method, successes in zip(METHODS, ours.T, strict=True):
            panel.plot(counts, successes, "o-", color=COLOURS[method], label=METHODS[method], ms=4)
            cells.append(f"{transition(counts, successes)}")
            if method in THRESHOLDING_METHODS:
                theirs = [int(line[method]) for line in lines]
                panel.plot(counts, theirs, ":", color=COLOURS[method])
                cells[-1] += f" ({transition(counts, theirs)})"
        panel.set(title=name, xlabel="measurements")
        row(name, *cells)
    panels[0, 0].legend(title="dotted: the authors'")
    figure.supylabel("successes of 50")
    return figure


def draw_curves(panel: Any, curves: Any, method: str, name: str, style: str = "-") -> float:
    """The median and quartiles. Gives the last median."""
    low, middle, high = np.quantile(curves, [0.25, 0.5, 0.75], axis=0)
    panel.semilogy(middle, style, color=COLOURS[method], label=name)
    panel.fill_between(range(len(middle)), low, high, color=COLOURS[method], alpha=0.15, lw=0)
    panel.set(xlabel="iteration", ylim=(1e-8, 10))
    return float(middle[-1])


def convergence(seeds: range, _: str | None) -> Any:
    figure, panels = plt.subplots(2, 4, figsize=(14, 6.5), sharey=True, layout="constrained")
    ranks = [{"tucker": 2}, {"tucker": 4}, {"cp": 3}, {"cp": 5}]
    for panel, (kind, rank) in zip(
        panels.flat, itertools.product(("dense", "face_splitting"), ranks), strict=True
    ):
        count = 1000 if kind == "dense" else 1500 if "cp" in rank else 1050
        name = f"{label(CUBE, rank)}\n{kind}, m = {count}"
        for method, title in METHODS.items():
            cases = [(CUBE, rank, count, kind, method, seed) for seed in seeds[:16]]
            draw_curves(panel, in_parallel(random_errors, cases, title), method, title)
        panel.set_title(name)
    panels[0, 0].legend()
    figure.supylabel("relative error")
    return figure


def large(seeds: range, _: str | None) -> Any:
    figure, panels = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
    table("Median error after at most 200 iterations", *METHODS.values())
    for panel, shape in zip(panels, ((50,) * 3, (20,) * 4), strict=True):
        for share, style in ((0.02, ":"), (0.03, "--"), (0.04, "-")):
            count, finals = round(share * math.prod(shape)), []
            for method, title in METHODS.items():
                cases = [
                    (shape, {"tucker": 2}, count, "face_splitting", method, s)
                    for s in seeds[: len(seeds) // 10 + 1]
                ]
                name = f"{title}, {share:.0%}" if method == "trim_tiht" or style == "-" else "_"
                finals.append(
                    draw_curves(
                        panel, in_parallel(random_errors, cases, title), method, name, style
                    )
                )
            row(f"{label(shape, {'tucker': 2})}, {share:.0%}", *map(shown, finals))
        panel.set(title=label(shape, {"tucker": 2}))
    panels[0].set_ylabel("relative error")
    panels[1].legend(loc="upper right")
    return figure


def shown(error: float) -> float | str:
    return "diverges" if error > 10 else error


def candle_errors(path: str, kind: str, method: str, seed: int) -> Array:
    trial = Trial.of(np.load(path).astype(np.float64), 4000, seed, kind=kind)
    trim = {"trim": 500 if kind == "dense" else 650} if method == "trim_tiht" else {}
    return errors(trial, {"tucker": [6, 7, 2]}, method, **trim)


def candle(seeds: range, path: str | None) -> Any:
    if path is None:
        print("\nThe candle is left out. Name the clip with --candle.")
        return None
    figure, panel = plt.subplots(figsize=(6.5, 4), layout="constrained")
    table("Candle from 25% at rank (6, 7, 2): error", *METHODS.values())
    for kind, style in (("face_splitting", "-"), ("dense", "--")):
        curves = in_parallel(
            candle_errors, [(path, kind, method, seeds[0]) for method in METHODS], kind
        )
        for (method, title), curve in zip(METHODS.items(), curves, strict=True):
            draw_curves(panel, [curve], method, f"{title}, {kind}", style)
        row(kind, *(shown(float(curve[-1])) for curve in curves))
    panel.set(ylim=(0.02, 2), ylabel="relative error")
    panel.legend(fontsize="small")
    return figure


def distortions(distribution: str, trim: int, seed: int) -> Array:
    """Delta_t = |A_t E|^2 / |E|^2 for the error E after each iteration, A_t being what is kept."""
    rank, count = {"tucker": 2}, 4250
    trial = Trial.random((20,) * 3, rank, count, seed, distribution=distribution)
    fits = iterates(trial, rank, method="trim_tiht", trim=trim, max_iterations=30, tolerance=1e-12)
    found = [
        np.sort(fit.residuals**2)[: count - trim].mean()
        / np.sum((fit.model.to_tensor() - trial.truth) ** 2)
        for fit in fits
    ]
    return np.array(found + [np.nan] * (30 - len(found)))


def distortion(seeds: range, _: str | None) -> Any:
    figure, panel = plt.subplots(figsize=(6.5, 4), layout="constrained")
    table("Distortion at 20x20x20, m = 4250, median over runs", "Largest", "Smallest")
    for (entries, style), (method, trim) in itertools.product(
        (("gaussian", "-"), ("rademacher", "--")), (("tiht", 0), ("trim_tiht", 40))
    ):
        curves = np.array(
            in_parallel(distortions, [(entries, trim, seed) for seed in seeds], entries)
        )
        curves = curves[:, ~np.isnan(curves).any(axis=0)]
        name = f"{entries}, {trim} rows trimmed"
        draw_curves(panel, curves, method, name, style)
        row(name, *(float(np.median(extreme(curves, axis=1))) for extreme in (np.max, np.min)))
    panel.set(ylim=(0.1, 100), ylabel=r"$\Delta_t$")
    panel.legend(fontsize="small")
    return figure


def main() -> None:
    parts = {
        part.__name__: part for part in (success_rates, convergence, large, candle, distortion)
    }
    chosen = options(__doc__, *parts, candle=True)
    folder = Path("build/paper" if chosen.quick else "docs/images")
    folder.mkdir(parents=True, exist_ok=True)
    for name in chosen.only:
        seeds = range(chosen.seed, chosen.seed + (3 if chosen.quick else 50))
        if figure := parts[name](seeds, chosen.candle):
            figure.savefig(folder / f"paper-{name.replace('_', '-')}.png", dpi=80)
    print(f"\nThe plots are in {folder}.")


if __name__ == "__main__":
    main()
