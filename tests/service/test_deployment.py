"""docker-compose.yml, and its topology as processes."""

import signal
import subprocess

import pytest
import yaml

from testbed.servers import RedisServer, Service, Worker, slow_job, until
from tests.helpers import ROOT, command, tool
from unsketch_service.settings import Settings

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def test_compose_accepts_the_file_and_it_is_safe_by_default():
    rendered = subprocess.run(
        [tool("docker-compose"), "config"], cwd=ROOT, capture_output=True, text=True
    )
    assert rendered.returncode == 0, rendered.stderr
    assert [name for name, service in SERVICES.items() if "ports" in service] == ["api"]
    assert SERVICES["api"]["ports"][0].startswith("127.0.0.1:")
    assert all(service["restart"] and service["healthcheck"] for service in SERVICES.values())
    known = {f"UNSKETCH_{name.upper()}" for name in Settings.model_fields}
    assert set(SERVICES["api"]["environment"]) | set(SERVICES["worker"]["environment"]) <= known
    of_the_host = {f"UNSKETCH_{n}" for n in ["HOST", "PORT", "WORKERS", "DATA_DIR", "STORE_MEMORY"]}
    assert set(SERVICES["api"]["environment"]) == known - of_the_host


@pytest.mark.parametrize(
    ("size", "meant"),
    [("8GiB", 8 << 30), ("4gb", 4 << 30), ("1.5 Gi", 3 << 29), ("2g", 2 * 10**9), ("999", 999)],
)
def test_redis_gets_its_memory_in_bytes(size, meant):
    entrypoint = [word.replace("$$", "$") for word in SERVICES["redis"]["entrypoint"]]

    def run(size):
        words = ["echo", "--maxmemory", size, "a  b"]
        return subprocess.run([*entrypoint, *words], capture_output=True, text=True)

    assert run(size).stdout == f"--maxmemory {meant} a  b\n"
    assert (run(f"{size}x").stdout, "8GiB" in run(f"{size}x").stderr) == ("", True)


@pytest.mark.slow
def test_two_apis_and_two_workers_share_nothing_but_redis(start):
    options = [
        word.replace("${REDIS_MAXMEMORY:-4gb}", "4gb") for word in SERVICES["redis"]["command"]
    ]
    redis = start(RedisServer, *options[1:], binary=tool("redis-server"))
    shared = {"redis_url": redis.url, "lease_seconds": 1.5}
    check = SERVICES["worker"]["healthcheck"]["test"][1:]
    assert command(*check, **shared).returncode == 1
    workers = [start(Worker, **shared) for _ in range(2)]
    first, second = (start(Service, workers=0, **shared) for _ in range(2))
    until(lambda: second.http.get("/readyz").json().get("workers") == 2)
    assert command(*check, **shared).returncode == 0
    probe = SERVICES["api"]["healthcheck"]["test"][-1].replace("8000", str(first.settings["port"]))
    assert command("python", "-c", probe).returncode == 0

    problems = [slow_job(1, seed) for seed in range(3)]
    ids = [first.client.submit(t.operator, t.measurements, **options).id for t, options in problems]
    until(lambda: all(worker.events("job started") for worker in workers))
    workers[0].stop(signal.SIGKILL)
    first.stop(signal.SIGKILL)
    for (trial, _), job_id in zip(problems, ids, strict=True):
        assert trial.error(second.client.job(job_id).result(90)) < 1e-5
    assert workers[1].stop(seconds=10) == 0
    for process in (first, second, *workers):
        assert list(process.folder.iterdir()) == [process.log]
