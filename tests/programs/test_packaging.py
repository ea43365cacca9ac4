"""The built wheel is whole: the demo runs from it, outside the checkout."""

import importlib
import re
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from PIL import Image

from testbed.servers import environment
from tests.helpers import ROOT


@pytest.mark.slow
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
    # The scenes are cropped, since at their true size they would take a third of the suite's time.
    program = f"""if True:
        from dataclasses import replace
        from unsketch_service import cli
        from unsketch_service.commands import demo
        assert {str(site)!r} in cli.__file__
        demo._SCENES = [replace(scene, side=32) for scene in demo._SCENES]
        cli.main()
    """
    ran = subprocess.run(
        [sys.executable, "-c", program, "demo"],
        cwd=elsewhere,
        env={**environment(api_keys="not-for-the-demo"), "PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 0, ran.stderr
    errors = np.array(re.findall(r"error +([\d.]+)", ran.stdout), float).reshape(3, 2)
    for (estimated, true), margin in zip(errors, (1.5, 1.25, 1.25), strict=True):
        assert true < 0.09
        assert 1 / margin < estimated / true < margin
    assert np.load(elsewhere / "unsketch-demo/recovered-whole.npy").shape == (32, 32, 200)
    assert np.load(elsewhere / "unsketch-demo/recovered.npy").shape == (32, 32, 200)
    with Image.open(elsewhere / "unsketch-demo/comparison.png") as picture:
        assert picture.width > 1.5 * picture.height


@pytest.mark.parametrize(
    "path", sorted((ROOT / "benchmarks").glob("[a-z]*.py")), ids=lambda p: p.stem
)
def test_the_benchmarks_import_what_is_there(path):
    assert importlib.import_module(f"benchmarks.{path.stem}").__doc__
