"""The speed and memory of jobs on real pictures, on one core.

The unit of time is one float32 `scipy.fft.dctn` of the tensor. The peer is pylops' total variation.
Needs `pip install -e ".[benchmarks]"`.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.fft

from benchmarks import data
from benchmarks.harness import in_fresh_process, options, row, seconds, table, use_cores
from benchmarks.pictures import SHARES
from testbed.memory import memory_bytes, reset_peak
from testbed.problems import Trial, operator_rows, relative_error
from testbed.servers import Service
from unsketch import Operator
from unsketch.compute.arrays import Array
from unsketch.lowrank import Tucker
from unsketch.solvers import recover
from unsketch.solvers.detail.stage import Stage
from unsketch.solvers.fitting import search
from unsketch.solvers.readings import Readings
from unsketch.solvers.run import Run
from unsketch.spec import SolverSpec

_COLUMNS = (
    "hadamard rows",
    "Entries",
    "Error",
    "Measuring, units",
    "Job, seconds",
    "Job, units",
    "Bytes per entry",
)
_LATER_WEIGHTS = (1.0, 2.0, 4.0)
"""The peer's weights for the modes after the second. It gets the best, judged by the truth."""


def unit(tensor: Array) -> float:
    single = tensor.astype(np.float32)
    return seconds(lambda: scipy.fft.dctn(single), 7)


def job(
    operator: Operator, values: Array, cores: int = 1, effort: str = "thorough"
) -> tuple[float, int, Array]:
    """Seconds, the bytes that solving adds to the process's peak, and the tensor.

    A small job goes first, since only a process's first waits for its kernels.
    """
    use_cores(cores)
    first = Operator((32, 32, 2), 0, "mask")
    recover(first, first.measure(np.indices(first.shape).sum(axis=0) % 9), effort="quick")
    before = reset_peak()
    result = recover(operator, values, effort=effort)
    return result.report.seconds, memory_bytes() - before, result.tensor


def _timed(
    name: str, tensor: Array, share: float, seed: int, cores: int = 1, effort: str = "thorough"
) -> tuple[float, int]:
    operator, count = Operator(tensor.shape, seed, "hadamard"), round(share * tensor.size)
    measuring = seconds(lambda: operator.measure(tensor, count), 3) / (before := unit(tensor))
    elapsed, taken, found = in_fresh_process(
        job, operator, operator.measure(tensor, count), cores, effort
    )
    units, per_entry = round(2 * elapsed / (before + unit(tensor))), round(taken / tensor.size)
    row(
        name,
        f"{tensor.size:,}",
        relative_error(found, tensor),
        measuring,
        elapsed,
        units,
        per_entry,
    )
    return elapsed, taken


def whole(seed: int) -> None:
    table(*_COLUMNS)
    _timed("Pines", data.load("Pines"), SHARES["Pines"], seed)
    clip = data.load("carphone")
    for name, cores, effort in (
        ("", 1, "thorough"),
        (", two cores", 2, "thorough"),
        (", quick", 1, "quick"),
    ):
        _timed(f"carphone{name}", clip, SHARES["carphone"], seed, cores, effort)


def growth(seed: int) -> None:
    table(*_COLUMNS)
    bikes = data.load("bikes")
    large = _timed("bikes", bikes, SHARES["bikes"], seed)
    small = _timed("bikes [:136, :128]", bikes[:136, :128].copy(), SHARES["bikes"], seed)
    table("Ten times the entries", "Time", "Memory")
    row("bikes", large[0] / small[0], large[1] / small[1])


def total_variation(trial: Trial, later_weight: float) -> Array:
    import pylops

    shape, size = trial.truth.shape, trial.truth.size
    rows, root = operator_rows(trial.operator, len(trial.measurements)), size**0.5
    scale = float(np.sqrt(np.mean(trial.measurements**2))) / root
    operator = pylops.FunctionOperator(
        lambda x: rows.apply(x.reshape(shape)) / root,
        lambda y: rows.adjoint(y).ravel() / root,
        rows.count,
        size,
    )
    weights = [1.0, 1.0, *[later_weight] * (len(shape) - 2)]
    steps = [w * pylops.FirstDerivative(shape, k, kind="backward") for k, w in enumerate(weights)]
    found = pylops.optimization.sparsity.splitbregman(
        operator, trial.measurements / root / scale, steps, niter_outer=60, niter_inner=3,
        mu=10.0, epsRL1s=[0.1] * len(steps), tol=1e-8, iter_lim=8,
    )[0]  # fmt: skip
    return np.asarray(found).reshape(shape) * scale


def peer(seed: int) -> None:
    table("carphone small, hadamard rows", "Error", "Seconds", "Error over pylops'", "Times faster")
    tensor = data.load("carphone small")
    trial = Trial.of(tensor, round(SHARES["carphone small"] * tensor.size), seed, kind="hadamard")
    runs = []
    for weight in _LATER_WEIGHTS:
        started, found = time.perf_counter(), total_variation(trial, weight)
        error = float(np.linalg.norm(found - tensor) / np.linalg.norm(tensor))
        runs.append((error, time.perf_counter() - started))
    (error, elapsed), ours = min(runs), (trial.solve()[0], seconds(trial.solve, 3))
    row("pylops", error, elapsed, 1, 1)
    row("unsketch", *ours, ours[0] / error, elapsed / ours[1])


def passes(seed: int) -> None:
    table("The stage alone, face-splitting rows", "Seconds", "In pairs of apply and adjoint")
    for name in ("camera", "astronaut", "brain", "carphone small", "Pines"):
        tensor = data.load(name)[
            : 64 if name == "Pines" else None, : 64 if name == "Pines" else None
        ]
        share = 0.02 if name == "Pines" else SHARES[name]
        trial = Trial.of(tensor / np.linalg.norm(tensor), round(share * tensor.size), seed)
        rows, run = operator_rows(trial.operator, len(trial.measurements)), Run(SolverSpec())
        fit = search.solve(Readings(rows, trial.measurements), Tucker, None, run)
        elapsed = seconds(lambda fit=fit, run=run: Stage(fit, run).finish())
        pair = seconds(lambda r=rows.single, x=tensor: r.adjoint(r.apply(x)), 5)
        row(f"{name}, {'x'.join(map(str, tensor.shape))}", elapsed, round(elapsed / pair))


def served(seed: int) -> None:
    table("Through the service", "Share", "Error", "Estimated", "Seconds", "Factors, MB")
    tensor, share = data.load("bunny"), 0.03
    trial = Trial.of(tensor, round(share * tensor.size), seed, kind="hadamard")
    with tempfile.TemporaryDirectory() as folder, Service(Path(folder)) as service:
        started, job = (
            time.perf_counter(),
            service.client.submit(trial.operator, trial.measurements),
        )
        found = np.load(job.download(Path(folder) / "clip.npy", dtype="float32"))
        elapsed, factors = (
            time.perf_counter() - started,
            service.http.get(job.info.links["factors"]),
        )
    error = float(np.linalg.norm(found - tensor) / np.linalg.norm(tensor))
    figures = error, job.report.estimated_error, round(elapsed), round(len(factors.content) / 1e6)
    row("bunny, 720x1280x32", f"{share:.0%}", *figures)


def main() -> None:
    parts = {part.__name__: part for part in (whole, growth, peer, passes, served)}
    chosen = options(__doc__, *parts)
    use_cores(1)
    for name in chosen.only:
        parts[name](chosen.seed)


if __name__ == "__main__":
    main()
