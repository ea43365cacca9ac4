"""Coded snapshots and single-pixel cubes: quality, speed on one core, threads, and memory.

Needs `pip install -e ".[benchmarks]"`, and the recordings that docs/benchmarks.md names.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import data, peers
from benchmarks.harness import in_fresh_process, in_parallel, options, row, seconds, table
from benchmarks.instruments import cubes, recorded_snapshot
from benchmarks.picture_speed import job, unit
from testbed.memory import memory_bytes
from testbed.problems import Trial
from testbed.servers import Service, children
from unsketch import Operator
from unsketch.compute.arrays import Array
from unsketch.display import pictures
from unsketch.solvers import recover

_ROUNDS = 3


def psnr(found: Array, truth: Array) -> float:
    """The mean over the frames, against 255."""
    return float(np.mean(10 * np.log10(255**2 / np.mean((found - truth) ** 2, axis=(0, 1)))))


def _standard(folder: Path, clip: Array) -> Trial:
    mask = np.load(folder / "snapshot-benchmark.npz")["mask"][: len(clip), : clip.shape[1]]
    return Trial.of(clip.astype(float), None, None, kind="mask", calibration=mask)


def _psnr(folder: Path, clip: Array, method: str) -> float:
    if method == "GAP-TV":
        parts = [_standard(folder, part) for part in np.split(clip, clip.shape[2] // 8, axis=2)]
        return psnr(np.dstack([peers.gap_tv(t.operator, t.measurements) for t in parts]), clip)
    trial = _standard(folder, clip)
    return psnr(recover(trial.operator, trial.measurements, effort=method).tensor, clip)


def quality(folder: Path, seed: int) -> None:
    standard, methods = np.load(folder / "snapshot-benchmark.npz"), ("thorough", "quick", "GAP-TV")
    clips = {name: standard[name] for name in ("traffic", "runner", "drop")} | {
        "bikes, later": data.clip("bikes", 168)[:256, 200:456, 160:],
        "carphone, later": data.clip("carphone_pristine", 88)[..., 80:],
        "bunny, later": data.binned(data.clip("bigbuckbunny", 68)[..., 60:], 2, 2)[60:316, 100:356],
    }
    found = in_parallel(_psnr, [(folder, c, m) for c in clips.values() for m in methods], "clips")
    table("PSNR, dB", *methods)
    for name, figures in zip(clips, np.reshape(found, (-1, len(methods))), strict=True):
        row(name, *(f"{figure:.1f}" for figure in figures))


def _seconds(trial: Trial, cores: int = 1, effort: str = "thorough") -> float:
    return job(trial.operator, trial.measurements, cores, effort)[0]


def speed(folder: Path, seed: int) -> None:
    trial = _standard(folder, np.load(folder / "snapshot-benchmark.npz")["traffic"][..., :8])
    works = {
        "GAP-TV": lambda: seconds(lambda: peers.gap_tv(trial.operator, trial.measurements)),
        "quick": lambda: in_fresh_process(_seconds, trial, 1, "quick"),
        "thorough": lambda: in_fresh_process(_seconds, trial),
        "thorough, two cores": lambda: in_fresh_process(_seconds, trial, 2),
        "Each of two at once": lambda: max(in_parallel(_seconds, [(trial,)] * 2, "")) / 2,
    }
    # In turns, since a shared machine's pace drifts.
    medians = np.median([[work() for work in works.values()] for _ in range(_ROUNDS)], axis=0)
    times = dict(zip(works, medians.tolist(), strict=True))
    table("A 256x256x8 snapshot", "Seconds", "Times GAP-TV's", "Times as fast as thorough")
    for name, elapsed in times.items():
        row(name, elapsed, elapsed / times["GAP-TV"], times["thorough"] / elapsed)


def growth(folder: Path, seed: int) -> None:
    cube = cubes(folder)["Pines"]
    trial = Trial.of(cube, 1638, seed, kind="walsh")
    elapsed, taken, _ = in_fresh_process(job, trial.operator, trial.measurements)
    table("128x128x200, walsh, 10%", "Seconds", "Units", "Bytes per entry")
    row("Pines", elapsed, round(elapsed / unit(cube)), round(taken / cube.size))
    table("Ten times as many", "Time", "Memory")
    clip = data.clip("carphone_pristine", 80)[8:136, 24:152].astype(float)
    for name, count, fields in (
        ("Snapshots", None, {"kind": "mask", "per_snapshot": 8}),
        ("Frames, walsh, spread, fresh", 1638, {"kind": "walsh", "order": "spread", "fresh": True}),
    ):
        trials = [Trial.of(clip[..., :frames], count, seed, **fields) for frames in (8, 80)]
        few, many = (in_fresh_process(job, t.operator, t.measurements) for t in trials)
        row(name, many[0] / few[0], many[1] / few[1])


def _picture(name: str, tensor: Array) -> Path:
    """Up to 14 slices, outside the project: the recordings are other people's."""
    stack, limits = np.atleast_3d(tensor), pictures.value_range(tensor)
    planes = [stack[..., k] for k in range(0, stack.shape[2], -(-stack.shape[2] // 14))]
    rows = [np.hstack(planes[k : k + 7]) for k in range(0, len(planes), 7)]
    path = Path(tempfile.gettempdir()) / f"unsketch {name}.png"
    pictures.shaded(np.vstack(rows), limits, 256 * min(len(planes), 7)).save(path)
    return path


def served(folder: Path, seed: int) -> None:
    """All four recordings. The memory is the peak of the process that solves, whole."""
    tiled, walsh = np.load(folder / "tiled-camera.npz"), np.load(folder / "walsh-camera.npz")
    jobs = {
        "Walsh camera": (Operator((64, 64), kind="walsh"), walsh["readings"][:410]),
        "parrot": (
            Operator((264, 264), kind="patterns", calibration=tiled["patterns"]),
            tiled["parrot"],
        ),
        "fan": recorded_snapshot(folder, "fan"),
        "spectral scene": recorded_snapshot(folder, "spectral scene"),
    }
    table(
        "Through a service with default settings",
        "Seconds",
        "Estimated error",
        "Peak, MB",
        "Bytes per entry",
    )
    with tempfile.TemporaryDirectory() as place, Service(Path(place)) as service:
        for name, (operator, readings) in jobs.items():
            started, result = time.perf_counter(), service.client.recover(operator, readings)
            elapsed = time.perf_counter() - started
            solvers = [horse for part in children(service.process.pid) for horse in children(part)]
            peak = max(memory_bytes(pid=pid) for pid in solvers)
            figures = (
                result.report.estimated_error,
                round(peak / 1e6),
                round(peak / result.tensor.size),
            )
            row(name, elapsed, *figures)
            print(f"Look at it in {_picture(name, result.tensor)}", file=sys.stderr)


def main() -> None:
    parts = {part.__name__: part for part in (quality, speed, growth, served)}
    chosen = options(__doc__, *parts, recordings=True)
    for name in chosen.only:
        parts[name](chosen.recordings, chosen.seed)


if __name__ == "__main__":
    main()
