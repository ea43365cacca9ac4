"""Draws the README's first picture: eight frames in one coded snapshot, and one of them again.

The clip is Big Buck Bunny, (c) Blender Foundation, CC BY 3.0.
"""

from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks import data, peers
from benchmarks.harness import options
from benchmarks.snapshots import psnr
from testbed.problems import Trial
from unsketch.compute.arrays import Array
from unsketch.display.pictures import captioned_row
from unsketch.solvers import recover

_FRAMES = 8
_SHOWN = 4


def _image(plane: Array) -> Image.Image:
    return Image.fromarray(np.clip(plane, 0, 255).round().astype(np.uint8))


def main() -> None:
    clip = data.binned(data.clip("bigbuckbunny", 40 + _FRAMES)[..., 40:], 2, 2)[30:286, 80:336]
    trial = Trial.of(clip, None, options(__doc__).seed, kind="mask")
    answers = {
        "GAP-TV": peers.gap_tv(trial.operator, trial.measurements),
        "unsketch": recover(trial.operator, trial.measurements).tensor,
    }
    snapshot = trial.measurements.reshape(clip.shape[:2])
    panels = [
        (f"Sent: {_FRAMES} frames in one snapshot", snapshot * 255 / snapshot.max()),
        *((f"{name}: {psnr(x, clip):.1f} dB", x[..., _SHOWN]) for name, x in answers.items()),
        (f"The true frame {_SHOWN + 1}", clip[..., _SHOWN]),
    ]
    sheet = captioned_row([(caption, _image(plane)) for caption, plane in panels])
    sheet.save(Path(__file__).parent.parent / "docs/images/snapshot.png", optimize=True)


if __name__ == "__main__":
    main()
