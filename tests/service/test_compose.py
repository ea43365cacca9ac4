"""docker-compose.yml on a real engine, as a user brings it up."""

import json
import os
import shutil
import subprocess
from uuid import uuid4

import httpx2
import numpy as np
import pytest

from testbed.servers import free_port, until
from tests.helpers import ROOT, long_trial, running_job
from unsketch import Client

pytestmark = pytest.mark.compose

IMAGES = {"BASE_IMAGE": "python:3.12-slim", "REDIS_IMAGE": "redis:7.4-alpine"}
STAND_INS = {"BASE_IMAGE": "unsketch-stand-in-python", "REDIS_IMAGE": "unsketch-stand-in-redis"}


def succeeds(*words):
    return shutil.which(words[0]) and not subprocess.run(words, capture_output=True).returncode


def run(*words, **options):
    ran = subprocess.run(words, capture_output=True, text=True, timeout=1500, **options)
    assert ran.returncode == 0, ran.stdout[-3000:] + ran.stderr[-3000:]
    return ran.stdout


def base_images():
    """Stand-ins that were made before are kept to, since no registry was there then."""
    if not all(succeeds("docker", "image", "inspect", name) for name in STAND_INS.values()):
        if all(succeeds("docker", "pull", name) for name in IMAGES.values()):
            return {}
        run(ROOT / ".ci/stand-ins")
    return STAND_INS


class Deployment:
    def __init__(self, folder):
        self.name, port = f"unsketchtest{uuid4().hex[:8]}", free_port()
        settings = base_images() | {
            "PUBLISH_PORT": port,
            "REDIS_MAXMEMORY": "1GiB",
            "UNSKETCH_LEASE_SECONDS": 3,
            "UNSKETCH_GRACE_SECONDS": 40,
        }
        (folder / ".env").write_text("".join(f"{k}={v}\n" for k, v in settings.items()))
        tool = (
            ["docker", "compose"]
            if succeeds("docker", "compose", "version")
            else ["docker-compose"]
        )
        self._command = [*tool, "-p", self.name, "--env-file", folder / ".env"]
        self.url = f"http://127.0.0.1:{port}"

    def __call__(self, *words):
        plain = {k: v for k, v in os.environ.items() if not k.startswith(("UNSKETCH_", "REDIS_"))}
        return run(*self._command, *words, cwd=ROOT, env=plain)

    def containers(self, service):
        return json.loads(run("docker", "inspect", *self("ps", "-q", service).split()))

    def await_workers(self, count):
        def workers():
            return httpx2.get(f"{self.url}/readyz", trust_env=False).json().get("workers")

        until(lambda: workers() == count, 120)

    def running(self, job):
        """The container that has started the job."""
        logs = {
            worker["Id"]: subprocess.run(
                ["docker", "logs", worker["Id"]], capture_output=True
            ).stderr
            for worker in self.containers("worker")
        }
        return next(worker for worker, log in logs.items() if job.id.encode() in log)


@pytest.fixture(scope="module")
def compose(tmp_path_factory):
    if not succeeds("docker", "info"):
        pytest.skip("no Docker engine answers `docker info`")
    deployment = Deployment(tmp_path_factory.mktemp("compose"))
    try:
        deployment("up", "--build", "-d")
        deployment.await_workers(1)
        yield deployment
    finally:
        deployment("down", "--volumes", "--rmi", "local", "--timeout", "1")


@pytest.fixture
def client(compose):
    with Client(compose.url, api_key="") as connected:
        yield connected


def test_it_recovers_a_tensor_with_its_guards_in_force(compose, client):
    trial = long_trial()
    assert trial.error(client.recover(trial.operator, trial.measurements, 1)) < 1e-6
    for service in ("api", "worker"):
        status = compose("exec", "-T", service, "sh", "-c", "cat /proc/1/status /proc/mounts")
        assert "CapBnd:\t0000000000000000" in status
        assert next(line for line in status.splitlines() if " / " in line).split()[3][:3] == "ro,"
    assert str(1 << 30) in compose("exec", "-T", "redis", "redis-cli", "config", "get", "maxmemory")
    for service in ("redis", "api", "worker"):
        until(
            lambda s=service: compose.containers(s)[0]["State"]["Health"]["Status"] == "healthy", 90
        )


@pytest.mark.parametrize("fault", ["worker killed", "redis killed", "worker cut off"])
def test_a_job_outlives(compose, client, fault):
    compose("up", "-d", "--scale", "worker=3")
    compose.await_workers(3)
    trial, job = running_job(client, 10)
    victim = compose.containers("redis")[0]["Id"] if "redis" in fault else compose.running(job)
    if fault == "worker cut off":
        run("docker", "network", "disconnect", f"{compose.name}_store", victim)
        until(lambda: job.refresh().info.attempts == 2)
        run("docker", "network", "connect", f"{compose.name}_store", victim)
    else:
        run("docker", "kill", victim)
        run("docker", "start", victim)
    assert trial.error(job.result(120)) < 1e-5
    assert job.info.attempts in ((1, 2) if "redis" in fault else (2,))
    compose.await_workers(3)


def test_down_and_up_keep_results_and_let_a_job_finish(compose, client, tmp_path):
    long = long_trial()
    done = client.submit(long.operator, long.measurements, 1)
    before = done.tensor()
    mount = ["-u", str(os.getuid()), "-v", f"{tmp_path}:/out"]
    compose("run", "--rm", "-T", *mount, "api", "unsketch-server", "backup", "/out/jobs.zip")
    assert done.id.encode() in (tmp_path / "jobs.zip").read_bytes()
    trial, job = running_job(client, 8)
    compose("down")
    compose("up", "-d", "redis", "api")
    np.testing.assert_array_equal(done.tensor(), before)
    assert job.refresh().status == "succeeded"
    assert trial.error(job.result()) < 1e-5
