"""Draws the README's first picture: three answers from the same readings, beside the original."""

from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks import data
from benchmarks.harness import options
from benchmarks.problems import Trial
from unsketch.compute.arrays import Array
from unsketch.display.pictures import captioned_row
from unsketch.solvers import recover

_SHARE = 0.2


def _image(tensor: Array) -> Image.Image:
    return Image.fromarray(np.clip(tensor, 0, 255).round().astype(np.uint8))


def main() -> None:
    tensor = data.binned(data.photograph("astronaut"), 2, 2)
    trial = Trial.of(tensor, round(_SHARE * tensor.size), options(__doc__).seed, kind="hadamard")
    low_rank = recover(trial.operator, trial.measurements, detail=False)
    paper = {"rank": low_rank.report.rank, "method": "trim_tiht", "step": 0.25}
    results = {
        "The paper's TrimTIHT": recover(trial.operator, trial.measurements, **paper),
        "Our low-rank fit": low_rank,
        "unsketch": recover(trial.operator, trial.measurements),
    }
    panels = [
        (f"{name}: error {trial.error(r):.3f}", _image(r.tensor)) for name, r in results.items()
    ]
    sheet = captioned_row([("Original", _image(tensor)), *panels])
    sheet.save(Path(__file__).parent.parent / "docs/images/astronaut.png", optimize=True)


if __name__ == "__main__":
    main()
