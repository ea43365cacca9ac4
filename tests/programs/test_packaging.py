"""The built wheel is whole: the demo runs from it, outside the checkout."""

import re
import shutil
import subprocess
import sys
import zipfile

import numpy as np
from PIL import Image

from benchmarks.services import environment
from tests.helpers import ROOT


def test_the_demo_runs_from_a_wheel(tmp_path):
    source, site, elsewhere = tmp_path / "source", tmp_path / "site", tmp_path / "elsewhere"
    litter = shutil.ignore_patterns(
        ".*", "build", "dist", "*.egg-info", "__pycache__", "unsketch-d*"
    )
    shutil.copytree(ROOT, source, ignore=litter)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next((source / "dist").iterdir())) as wheel:
        wheel.extractall(site)
    for package in ("unsketch", "worker/unsketch_worker", "service/unsketch_service"):
        folders = source / package, site / package.rpartition("/")[2]
        written, packed = ({path.relative_to(f) for path in f.rglob("*.*")} for f in folders)
        assert written == packed

    elsewhere.mkdir()
    program = f"import unsketch_service.cli as c; assert {str(site)!r} in c.__file__; c.main()"
    ran = subprocess.run(
        [sys.executable, "-c", program, "demo"],
        cwd=elsewhere,
        env={**environment(api_keys="not-for-the-demo"), "PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 0, ran.stderr
    estimated, true = map(float, re.findall(r"error +([\d.]+)", ran.stdout))
    assert true < 0.06
    assert 1 / 1.5 < estimated / true < 1.5
    assert np.load(elsewhere / "unsketch-demo/recovered.npy").shape == (64, 64, 200)
    with Image.open(elsewhere / "unsketch-demo/comparison.png") as picture:
        assert picture.width > 1.5 * picture.height
