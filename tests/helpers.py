import io
import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from testbed.problems import Trial
from testbed.servers import BIN, environment, slow_job, until

ROOT = Path(__file__).parent.parent
SAMPLE_TENSOR = np.einsum("i,j,k->ijk", [1, 2, 3, 5], [2, 7, 4], [1, 3])
"""That of every job in tests/stored/."""


def small_trial(seed=0, **operator):
    return Trial.random((8, 7, 6), {"tucker": 2}, 260, seed, **operator)


def body(trial=None, **fields):
    trial = trial or small_trial()
    values = [None if np.isnan(value) else value for value in trial.measurements.tolist()]
    return {"operator": trial.operator.to_dict(), "measurements": values, **fields}


def npy(array, **options):
    buffer = io.BytesIO()
    np.save(buffer, array, **options)
    return buffer.getvalue()


def load(response):
    assert response.status_code == 200, response.text
    return np.load(io.BytesIO(response.content))


def problem(response, status):
    """The problem document of a refusal."""
    assert response.status_code == status, response.text
    assert response.headers["Content-Type"] == "application/problem+json"
    document = response.json()
    assert document["status"] == status
    return document


def running_job(client, seconds=60.0):
    trial, options = slow_job(seconds)
    job = client.submit(trial.operator, trial.measurements, **options)
    until(lambda: job.refresh().info.progress)
    assert job.status == "running"
    return trial, job


def command(*arguments, cwd=None, **settings):
    return subprocess.run(
        [str(BIN / arguments[0]), *map(str, arguments[1:])],
        cwd=cwd,
        env=environment(**settings),
        capture_output=True,
        text=True,
        timeout=120,
    )


def tool(name):
    """A program from outside the project. CI installs it; elsewhere the test is skipped."""
    path = shutil.which(name)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


def drawn_clip(shape):
    """Discs that drift across a slanted edge: sharp, and far from low rank."""
    rng = np.random.default_rng(0)
    y, x, t = np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij", sparse=True)
    clip = 0.6 + 0.2 * x + 0.3 * np.tanh((x + 0.7 * y - 0.8) * shape[0]) + 0 * t
    for row, column, radius, drift, shade in rng.random((6, 5)):
        distance = np.hypot(y - row, x - column - 0.1 * (drift - 0.5) * t) - 0.1 - 0.15 * radius
        clip = clip + (shade - 0.3) / (1 + np.exp(3 * distance * shape[0]))
    return clip


def drawn_photograph(side):
    """A still with three colours, which differ in their tones."""
    grey = drawn_clip((side, side, 1))
    return np.concatenate([grey, 0.5 * grey**2, 1 + 0.3 * np.sin(2 * grey)], axis=2)


def drawn_cube(side, bands):
    """Three materials, each with a smooth spectrum."""
    return drawn_photograph(side) @ (1.2 + np.cos(np.outer([1, 2.5, 4], np.linspace(0, 2, bands))))


def post_file(http, content, operator, headers=None, **spec):
    data = {"spec": json.dumps({"operator": operator.to_dict(), **spec})}
    return http.post("/v1/jobs", data=data, files={"measurements": content}, headers=headers)


def long_trial(count=100_000):
    """Quick to solve, with measurements of several pieces."""
    return Trial.random((4, 3, 2), {"tucker": 1}, count, 0)


def stored_keys(redis):
    """All but those that outlast every job."""
    lasting = (b"rq:worker", b"rq:queues", b"unsketch:counters", b"unsketch:terms")
    lasting += (b"unsketch:former", b"unsketch:heirs")
    return sorted(name.decode() for name in redis.scan_iter() if not name.startswith(lasting))


def slow(*values):
    """A case for `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def on_stores(*kinds, quick=False):
    """Runs a test with each of these as its `blob_store`. Only a quick one's folder is not slow."""
    marks = {
        "s3": pytest.mark.s3,
        "redis": pytest.mark.slow,
        "folder": () if quick else pytest.mark.slow,
    }
    cases = [pytest.param(kind, marks=marks[kind]) for kind in kinds]
    return pytest.mark.parametrize("blob_store", cases, indirect=True)
