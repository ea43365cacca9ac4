"""Real instruments with no options set: recordings, simulations, drift, and the estimate's honesty.

Needs `pip install -e ".[benchmarks]"`, and the recordings that docs/benchmarks.md names.
"""

import statistics
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import data, peers
from benchmarks.harness import in_parallel, options, row, seconds, table
from testbed.problems import FAULTS, Trial, relative_error
from unsketch import Operator
from unsketch.compute.arrays import Array
from unsketch.solvers import recover
from unsketch.solvers.repairs.drift import Drift

_LOST = 0.05
_DARK_LEVEL, _DARK_DEVIATION, _VARIANCE_PER_COUNT = 725, 16, 0.85
"""Those of the SPAS spectrometer."""


def recorded_snapshot(folder: Path, name: str) -> tuple[Operator, Array]:
    if name == "fan":
        files = np.load(folder / "snapshot-video.npz")
        return Operator((256, 256, 14), kind="mask", calibration=files["mask"]), files["fan"]
    files = np.load(folder / "snapshot-spectral.npz")
    return Operator((660, 660, 28), kind="mask", calibration=files["mask"], shift=2), files["scene"]


def _miss(folder: Path, name: str, is_peer: bool, seed: int) -> float:
    operator, snapshot = recorded_snapshot(folder, name)
    readings = snapshot.astype(float).ravel()
    is_lost = np.random.default_rng(seed).random(len(readings)) < _LOST
    sent = np.where(is_lost, np.nan, readings)
    found = (
        peers.gap_tv(operator, sent, iterations=60 if name == "fan" else 40)
        if is_peer
        else recover(operator, sent).tensor
    )
    return relative_error(operator.measure(found)[is_lost], readings[is_lost])


def recorded(folder: Path, seed: int) -> None:
    table("Recording", "Judged by", "unsketch", "GAP-TV")
    for name in ("fan", "spectral scene"):
        misses = in_parallel(_miss, [(folder, name, peer, seed) for peer in (False, True)], name)
        row(name, "Miss", *misses)
    files, inner = np.load(folder / "tiled-camera.npz"), np.s_[33:231, 33:231]
    for name in ("parrot", "cameraman"):
        operator = Operator((264, 264), kind="patterns", calibration=files["patterns"])
        found, shown = recover(operator, files[name]).tensor, files[f"{name}_shown"]
        row(
            name,
            "Correlation",
            f"{np.corrcoef(found[inner].ravel(), shown[inner].ravel())[0, 1]:.4f}",
            "",
        )
    readings, operator = (
        np.load(folder / "walsh-camera.npz")["readings"],
        Operator((64, 64), kind="walsh"),
    )
    whole = np.tensordot(np.nan_to_num(readings), operator.rows(0, 4096), 1) / 4096
    row(
        "Walsh camera, 10%",
        "Error",
        relative_error(recover(operator, readings[:410]).tensor, whole),
        "",
    )


def cubes(folder: Path) -> dict[str, Array]:
    cloth = np.load(folder / "cloth.npy")[64:192, 64:192].astype(float)
    return {"Pines": data.load("Pines")[8:136, 8:136], "cloth": cloth}


def _dim(cube: Array, counts: float, seed: int) -> tuple[float, float]:
    """`counts` is the mean reading above the dark level."""
    trial, rng = (
        Trial.of(cube, 1638, seed, kind="walsh", readout="pairs"),
        np.random.default_rng(seed),
    )
    gain = counts / trial.measurements.mean()
    light = gain * trial.measurements
    deviations = np.sqrt(_DARK_DEVIATION**2 + _VARIANCE_PER_COUNT * light.clip(0))
    trial.truth, trial.measurements = gain * cube, _DARK_LEVEL + rng.normal(light, deviations)
    pairs, noise = trial.measurements.reshape(1638, 2, -1), 2**0.5 * float(deviations.mean())
    tries = (
        peers.linear_estimate(trial.operator, pairs[:, 0] - pairs[:, 1], k * noise)
        for k in (0.5, 0.7, 1, 1.4, 2)
    )
    return trial.solve()[0], min(relative_error(found, trial.truth) for found in tries)


def _prism(cube: Array, weight: float | None, seed: int) -> float:
    trial = Trial.of(cube, None, seed, kind="mask", shift=2)
    if weight is None:
        return trial.solve()[0]
    return relative_error(peers.gap_tv(trial.operator, trial.measurements, weight), cube)


def _error(tensor: Array, count: int, seed: int, fields: dict[str, Any]) -> float:
    return Trial.of(tensor, count, seed, **fields).solve()[0]


def simulated(folder: Path, seed: int) -> None:
    table("Simulated", "unsketch", "Peer, tuned", "Which")
    for name, cube in cubes(folder).items():
        row(f"{name}, walsh, 10%", _error(cube, 1638, seed, {"kind": "walsh"}), "", "")
        lights = (30_000, 3000, 300)
        for counts, errors in zip(
            lights, in_parallel(_dim, [(cube, n, seed) for n in lights], name), strict=True
        ):
            row(f"The same as pairs, of {counts} counts", *errors, "Linear")
        bands = (
            cube[..., :196].reshape(128, 128, 28, 7).mean(3) if name == "Pines" else cube[..., :28]
        )
        ours, *theirs = in_parallel(
            _prism, [(bands, w, seed) for w in (None, 10, 25, 60, 150)], name
        )
        row(f"{name}, 28 bands, mask with shift 2", ours, min(theirs), "GAP-TV")
    clip, fresh = data.load("carphone small"), {"modes": (0, 1), "fresh": True}
    cut, seeds = clip[4:68, 12:76], range(seed, seed + 3000, 1000)
    for title, cases in {
        "carphone small, hadamard, fresh, 5%": [
            (clip, 317, {"kind": "hadamard", **fresh}),
            (clip, 317 * 32, {"kind": "hadamard"}),
        ],
        "The same at 64x64, walsh, spread": [
            (cut, 205, {"kind": "walsh", "order": "spread", **fresh}),
            (cut, 205, {"kind": "hadamard", **fresh}),
        ],
    }.items():
        errors = in_parallel(
            _error, [(x, n, s, fields) for x, n, fields in cases for s in seeds], title
        )
        row(
            title,
            statistics.median(errors[:3]),
            statistics.median(errors[3:]),
            "Whole rows" if "5%" in title else "hadamard",
        )


def _drifted(clip: Array, fault: str, seed: int) -> tuple[float, list[str]]:
    readout = "on_off" if fault in ("lamp", "steady lamp") else "signed"
    trial = Trial.of(clip, clip.size // 20, seed, kind="hadamard", readout=readout)
    if fault == "lamp":
        trial.measurements *= 1 + 0.005 * np.linspace(-0.5, 0.5, len(trial.measurements))
    error, report = Trial(
        clip, trial.operator, FAULTS.get(fault, np.asarray)(trial.measurements)
    ).solve()
    return error, report.drift


def drift(folder: Path, seed: int) -> None:
    clip, faults = data.load("carphone small")[4:68, 12:76], ["clean", *FAULTS, "lamp"]
    found = in_parallel(_drifted, [(clip, fault, seed) for fault in faults], "faults")
    table("carphone small at 64x64, hadamard, 5%", "Error", "Over the clean one", "Reported")
    for fault, (error, names) in zip(faults, found, strict=True):
        row(fault, error, error / found[0][0], ", ".join(names))
    table("Looking for drift in clean readings, twice", "Share of the job's time")
    noisy = Trial.random((15, 15, 15), {"tucker": 2}, 1050, seed)
    noisy.add_noise(0.01, np.random.default_rng(seed))
    for name, trial in {
        "That clip": Trial.of(clip, clip.size // 20, seed, kind="hadamard"),
        "15x15x15 with noise": noisy,
    }.items():
        values, looks = trial.measurements, 1 + (len(trial.measurements) >= 4000)
        finder = Drift(np.arange(len(values))[:, None])
        looking = seconds(lambda f=finder, v=values: f.improved(v, v / 9, is_blind=False), 9)
        row(name, f"{looks * looking / seconds(trial.solve, 3):.1%}")


def _some_job(
    family: str, sources: dict[str, list[Array]], rng: np.random.Generator
) -> tuple[Array, int | None, dict[str, Any]]:
    kind = {"snapshot": "clips", "fresh": "clips", "spread video": "clips", "prism": "cubes"}.get(
        family
    )
    pool = sources[kind or str(rng.choice(["stills", "cubes"]))]
    tensor, side = (
        pool[rng.integers(len(pool))],
        32 if family in ("fresh", "spread video", "speckle") else 64,
    )
    top, left = (rng.integers(n - side + 1) for n in tensor.shape[:2])
    tensor = tensor[top : top + side, left : left + side]
    if tensor.ndim == 3 and tensor.shape[2] > 3:
        depth = min(int(rng.choice([4, 8] if family == "snapshot" else [8, 16])), tensor.shape[2])
        step = tensor.shape[2] // depth if kind != "clips" else 1
        tensor = tensor[..., rng.integers(tensor.shape[2] - step * (depth - 1)) :: step][
            ..., :depth
        ]
    count = round(rng.uniform(0.08, 0.3) * side**2)
    return tensor, *{
        "walsh": (
            count,
            {"kind": "walsh", "readout": str(rng.choice(["signed", "pairs", "on_off"]))},
        ),
        "spread": (count, {"kind": "walsh", "order": "spread"}),
        "spread video": (count, {"kind": "walsh", "order": "spread", "fresh": True}),
        "fresh": (count, {"kind": "hadamard", "modes": (0, 1), "fresh": True}),
        "shared": (count, {"kind": "hadamard", "modes": (0, 1)}),
        "tiles": (
            None,
            {"kind": "patterns", "calibration": rng.random((count // 16, 16, 16)) < 0.5},
        ),
        "speckle": (None, {"kind": "patterns", "calibration": rng.exponential(1, (count, 32, 32))}),
        "snapshot": (None, {"kind": "mask"}),
        "prism": (None, {"kind": "mask", "shift": int(rng.choice([1, 2]))}),
    }[family]


def _ratio(tensor: Array, count: int | None, fields: dict[str, Any], seed: int) -> float:
    error, report = Trial.of(tensor, count, seed, **fields).solve()
    return report.estimated_error / error if report.verdict == "approximate" else np.nan


def honesty(folder: Path, seed: int) -> None:
    clips = np.load(folder / "snapshot-benchmark.npz")
    sources = {
        "stills": [data.load(name) for name in ("camera", "astronaut", "coins", "cat", "coffee")],
        "cubes": [data.load("Pines"), np.load(folder / "cloth.npy").astype(float)],
        "clips": [data.load(name) for name in ("carphone small", "bikes small", "bunny small")]
        + [clips[name].astype(float) for name in ("traffic", "runner", "drop")],
    }
    families = [
        "walsh",
        "spread",
        "spread video",
        "fresh",
        "shared",
        "tiles",
        "speckle",
        "snapshot",
        "prism",
    ]
    rng = np.random.default_rng(seed)
    jobs = [(*_some_job(family, sources, rng), seed + k) for family in families for k in range(12)]
    ratios = np.reshape(in_parallel(_ratio, jobs, "jobs"), (len(families), -1))
    table("Estimate over true error", "Approximate", "Within 1.5x", "Lowest", "Median", "Highest")
    for name, some in [*zip(families, ratios, strict=True), ("all", ratios.ravel())]:
        some = some[~np.isnan(some)]
        row(
            name,
            len(some),
            f"{np.mean(np.abs(np.log(some)) <= np.log(1.5)):.0%}",
            *np.quantile(some, [0, 0.5, 1]),
        )


def main() -> None:
    parts = {part.__name__: part for part in (recorded, simulated, drift, honesty)}
    chosen = options(__doc__, *parts, recordings=True)
    for name in chosen.only:
        parts[name](chosen.recordings, chosen.seed)


if __name__ == "__main__":
    main()
