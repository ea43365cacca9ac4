"""The demo: a real data set through the real service."""

import os
import tempfile
from pathlib import Path

import numpy as np
from tensorly.datasets import load_indian_pines

from unsketch import Client, Operator
from unsketch.files.atomic import replacing
from unsketch_service import pictures
from unsketch_service.launcher.supervisor import interruptible, running
from unsketch_service.settings import Settings

_CROP, _SHARE, _SEED = 64, 0.02, 7
_BAND_SHOWN = 28


def run(output: Path) -> None:
    output.mkdir(parents=True, exist_ok=True)
    # The demo has a server of its own, and must not touch one that the environment describes.
    for name in [name for name in os.environ if name.upper().startswith("UNSKETCH_")]:
        del os.environ[name]
    with (
        interruptible(),
        tempfile.TemporaryDirectory(prefix="unsketch-") as folder,
        running(Settings(port=0, data_dir=Path(folder), log_level="warning")) as server,
        Client(server.url) as client,
    ):
        cube = np.asarray(load_indian_pines().tensor)[:_CROP, :_CROP]
        operator = Operator(cube.shape, _SEED)
        measurements = operator.measure(cube, round(_SHARE * cube.size))
        print(f"Indian Pines, a hyperspectral cube of {' x '.join(map(str, cube.shape))} values")
        print(f"Sending {len(measurements)} measurements and a seed to {server.url}", flush=True)
        job = client.submit(operator, measurements, label="Indian Pines")
        report = job.result(timeout=600, progress=True).report
        recovered = np.load(job.download(output / "recovered.npy"))

    error = np.linalg.norm(recovered - cube) / np.linalg.norm(cube)
    planes = cube[:, :, _BAND_SHOWN], recovered[:, :, _BAND_SHOWN]
    captions = f"Original, band {_BAND_SHOWN}", f"Recovered from {_SHARE:.0%}"
    images = [pictures.shaded(plane, pictures.value_range(planes[0]), 384) for plane in planes]
    with replacing(output / "comparison.png") as file:
        file.write(
            pictures.to_png(pictures.captioned_row(list(zip(captions, images, strict=True))))
        )
    print(f"Compression      {cube.size / len(measurements):.0f} to 1")
    print(f"Rank chosen      Tucker {report.rank['tucker']}, in {report.seconds:.1f} s")
    print(f"Estimated error  {report.estimated_error:.3f} ({report.verdict})")
    print(f"True error       {error:.3f}")
    print(f"Wrote {output / 'recovered.npy'} and {output / 'comparison.png'}")
