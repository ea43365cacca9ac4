import io
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from benchmarks.problems import Trial
from benchmarks.services import BIN, environment, slow_job, until

ROOT = Path(__file__).parent.parent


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
