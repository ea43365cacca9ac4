"""The demo: a real data set through the real service."""

import math
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tensorly.datasets import load_indian_pines

from unsketch import Client, Job, Operator
from unsketch.compute.arrays import Array
from unsketch.display import pictures
from unsketch.files.atomic import replacing
from unsketch.spec import Kind
from unsketch_service.launcher.supervisor import interruptible, running
from unsketch_service.settings import Settings

_SEED, _BAND_SHOWN = 7, 28


@dataclass(frozen=True)
class _Scene:
    title: str
    side: int | None
    kind: Kind
    share: float
    suffix: str
    """Of the files that are written."""


_SCENES = (
    _Scene("All of Indian Pines", None, "hadamard", 0.01, "-whole"),
    _Scene("A corner of Indian Pines", 48, "face_splitting", 0.02, ""),
    _Scene("Indian Pines through a single-pixel camera", 128, "walsh", 0.1, "-single-pixel"),
)


def run(output: Path) -> None:
    output.mkdir(parents=True, exist_ok=True)
    # The demo has a server of its own, and must not touch one that the environment describes.
    for name in [name for name in os.environ if name.upper().startswith("UNSKETCH_")]:
        del os.environ[name]
    with (
        interruptible(),
        tempfile.TemporaryDirectory(prefix="unsketch-") as folder,
        running(Settings(port=0, workers=2, data_dir=Path(folder), log_level="warning")) as server,
        Client(server.url) as client,
    ):
        whole = np.asarray(load_indian_pines().tensor)
        cubes = [whole[: scene.side, : scene.side] for scene in _SCENES]
        print(f"Sending three hyperspectral cubes' measurements to {server.url}")
        jobs = [_submit(client, *pair) for pair in zip(_SCENES, cubes, strict=True)]
        # The longest job was sent first, and is shown last.
        for scene, cube, job in reversed(list(zip(_SCENES, cubes, jobs, strict=True))):
            _show(scene, cube, job, output)


def _submit(client: Client, scene: _Scene, cube: Array) -> Job:
    operator = Operator(cube.shape, _SEED, scene.kind)
    spanned = math.prod(cube.shape[mode] for mode in operator.modes or range(cube.ndim))
    measurements = operator.measure(cube, round(scene.share * spanned))
    return client.submit(operator, measurements, label=scene.title)


def _show(scene: _Scene, cube: Array, job: Job, output: Path) -> None:
    shape, kind = " x ".join(map(str, cube.shape)), scene.kind.replace("_", "-")
    print(f"\n{scene.title}: {shape} values, {kind} rows", flush=True)
    report = job.result(timeout=600, progress=True).report
    tensor_file = job.download(output / f"recovered{scene.suffix}.npy")
    recovered, picture_file = np.load(tensor_file), output / f"comparison{scene.suffix}.png"
    planes = cube[:, :, _BAND_SHOWN], recovered[:, :, _BAND_SHOWN]
    captions = f"Original, band {_BAND_SHOWN}", f"Recovered from {scene.share:.0%}"
    images = [pictures.shaded(plane, pictures.value_range(planes[0]), 435) for plane in planes]
    with replacing(picture_file) as file:
        file.write(
            pictures.to_png(pictures.captioned_row(list(zip(captions, images, strict=True))))
        )
    stage = "with detail" if report.detail else "low rank alone"
    print(f"Compression      {cube.size / report.measurements_used:.0f} to 1")
    print(f"Rank chosen      Tucker {report.rank['tucker']}, {stage}, in {report.seconds:.1f} s")
    print(f"Estimated error  {report.estimated_error:.3f} ({report.verdict})")
    print(f"True error       {np.linalg.norm(recovered - cube) / np.linalg.norm(cube):.3f}")
    print(f"Wrote {tensor_file} and {picture_file}")
