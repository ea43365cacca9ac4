"""After a 202, a job reaches exactly one final state, whatever dies."""

import contextlib
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import httpx2
import numpy as np
import pytest

from testbed.servers import RedisServer, Service, Worker, frozen, is_alive, until
from tests.helpers import body, command, problem, running_job, slow, small_trial
from unsketch_service.settings import Settings

QUICK = {"lease_seconds": 1.5}


def horse_of(process, job, attempt=1):
    return until(lambda: process.events("job started", job_id=job.id, attempt=attempt))[-1][
        "horse_pid"
    ]


def assert_recovered(trial, job, attempts):
    assert trial.error(job.result(90)) < 1e-5
    assert job.info.attempts in attempts


@pytest.mark.parametrize(
    ("victim", "attempts"),
    [slow("horse", [2]), ("worker", [2]), slow("api", [1]), slow("store", [1, 2])],
)
def test_a_killed_part_is_replaced_and_the_jobs_finish(start, victim, attempts):
    service = start(Service, **QUICK)
    trial, running = running_job(service.client, 2)
    queued = service.client.submit(trial.operator, trial.measurements)
    horse = horse_of(service, running)
    os.kill(horse if victim == "horse" else service.pids(victim)[0], signal.SIGKILL)
    assert_recovered(trial, running, attempts)
    assert_recovered(trial, queued, [1])
    assert not (victim == "worker" and is_alive(horse))


@pytest.mark.parametrize("everything", [True, slow(False)], ids=["everything", "launcher alone"])
def test_a_restart_after_sigkill_loses_nothing(start, tmp_path, everything):
    service = start(Service, data_dir=tmp_path / ("a long name, 100% " * 8), **QUICK)
    small = small_trial()
    done = service.client.submit(small.operator, small.measurements)
    before = done.tensor()
    trial, running = running_job(service.client, 2)
    queued = service.client.submit(small.operator, small.measurements)
    parts = [pid for part in ("store", "api", "worker") for pid in service.pids(part)]
    parts.append(horse_of(service, running))
    for pid in [service.process.pid, *(parts if everything else [])]:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    service.process.wait()
    service.start()
    service.await_ready()
    assert_recovered(trial, running, [2])
    assert_recovered(small, queued, [1])
    np.testing.assert_array_equal(done.tensor(), before)
    assert not any(map(is_alive, parts))


@pytest.mark.slow
def test_a_store_that_outlived_its_launcher_does_not_block_the_restart(start):
    service = start(Service, workers=0)
    job_id = service.http.post("/v1/jobs", json=body()).json()["id"]
    (store,) = service.pids("store")
    with service.redis() as redis:
        # A stand-in for systems on which a child cannot be tied to its parent.
        redis.config_set("save", "1000 1")
        (service.settings["data_dir"] / "dump.rdb").mkdir()  # So its shutdown on SIGTERM fails.
    service.stop(signal.SIGKILL)
    until(
        lambda: (
            "Errors trying to shut down" in (service.settings["data_dir"] / "store.log").read_text()
        )
    )
    assert is_alive(store)
    service.start()
    service.await_ready()
    assert not is_alive(store)
    assert service.client.job(job_id).status == "queued"


@pytest.mark.slow
def test_a_worker_frozen_past_its_lease_cannot_overwrite_its_replacement(start):
    service = start(Service, workers=2, **QUICK)
    trial, job = running_job(service.client, 1.5)
    (first,) = service.events("job started", job_id=job.id)
    with frozen(first["pid"]):  # Its horse goes on, and has a result ready when it thaws.
        assert_recovered(trial, job, [2])
    final = job.info
    late = ("result dropped: the job is no longer this attempt's", "job stopped: no longer ours")
    until(lambda: any(service.events(message, pid=first["pid"]) for message in late))
    assert job.refresh().info == final
    assert len(service.events("job ended", job_id=job.id)) == 1


@pytest.mark.slow
def test_a_job_that_always_kills_its_worker_fails_and_the_queue_goes_on(start):
    service = start(Service, **QUICK)
    trial, poison = running_job(service.client, 600)
    behind = service.client.submit(trial.operator, trial.measurements)
    for attempt in (1, 2):
        os.kill(horse_of(service, poison, attempt), signal.SIGKILL)
    horse_of(service, poison, 3)
    os.kill(service.pids("worker")[0], signal.SIGKILL)
    info = poison.wait(60).info
    assert (info.status, info.attempts) == ("failed", 3)
    assert "died 3 times" in info.error.detail
    assert_recovered(trial, behind, [1])


@pytest.mark.slow
def test_a_hung_horse_is_stopped_at_the_hard_limit(start):
    service = start(Service, max_job_seconds=1)
    _, job = running_job(service.client, 600)
    with frozen(horse_of(service, job)):
        assert job.wait(60).info.error.type == "urn:unsketch:timed-out"


@pytest.mark.parametrize("number", [signal.SIGTERM, slow(signal.SIGINT)])
def test_a_stop_hands_jobs_back_at_no_cost(start, number):
    service = start(Service)
    _, job = running_job(service.client, 600)
    parts = [
        horse_of(service, job),
        *(service.pids(part)[0] for part in ("store", "api", "worker")),
    ]
    with ThreadPoolExecutor() as pool:
        wait = pool.submit(service.http.get, f"/v1/jobs/{job.id}", headers={"Prefer": "wait=60"})
        until(lambda: "unsketch_waiting_clients 1" in service.http.get("/metrics").text)
        assert service.stop(number, seconds=10) == 0
        assert wait.result().status_code == 200
    assert not any(map(is_alive, parts))
    assert "Traceback" not in service.log.read_text()
    service.settings["workers"] = 0
    service.start()
    service.await_ready()
    assert (job.refresh().status, job.info.attempts) == ("queued", 0)


@pytest.mark.slow
def test_what_prevents_a_start_gets_one_clear_line(service, tmp_path):
    port, data = service.settings["port"], service.settings["data_dir"]
    for arguments, settings, cause in (
        (["serve", "--port", port], {}, f"port {port}: Address already in use"),
        (["serve", "--port", 0, "--data-dir", data], {}, "in use by another"),
        (["serve", "--port", 0, "--host", "0.0.0.0"], {}, "UNSKETCH_ALLOW_UNAUTHENTICATED"),
        (["serve"], {"max_body_bytes": "lots"}, "UNSKETCH_MAX_BODY_BYTES"),
        (["worker"], {"redis_url": "localhost:hunter2"}, "redis://"),
        (["worker"], {"redis_url": "redis://:hunter2@127.0.0.1:1?ssl=true"}, "rediss://"),
        (["serve"], {"tenants": "hunter2"}, "name:key"),
        (["worker"], {}, "UNSKETCH_REDIS_URL"),
    ):
        ran = command("unsketch-server", *arguments, cwd=tmp_path, **settings)
        (line,) = ran.stderr.splitlines()
        assert ran.returncode != 0
        assert cause in line
        assert "hunter2" not in line


@pytest.mark.slow
def test_while_redis_is_away_the_api_says_503_and_then_all_recovers(start):
    redis = start(RedisServer)
    service = start(Service, redis_url=redis.url, **QUICK)
    trial, job = running_job(service.client, 2)

    def assert_away():
        response = service.http.get(f"/v1/jobs/{job.id}", timeout=15)
        problem(response, 503)
        assert int(response.headers["Retry-After"]) > 0
        assert service.http.get("/healthz").status_code == 200

    with frozen(redis.process.pid):
        assert_away()
    assert_recovered(trial, job, [1, 2])
    redis.stop(signal.SIGKILL)
    assert_away()
    problem(service.http.post("/v1/jobs", json=body()), 503)
    assert "unsketch_redis_up 0" in service.http.get("/metrics").text
    redis.start()
    assert_recovered(trial, service.client.submit(trial.operator, trial.measurements), [1])
    assert "s3cret" not in service.log.read_text()


@pytest.mark.slow
def test_jobs_that_rq_has_lost_are_queued_again(start):
    redis = start(RedisServer)
    service, trial = start(Service, redis_url=redis.url, workers=0), small_trial()
    jobs = [service.client.submit(trial.operator, trial.measurements) for _ in range(3)]
    queue = "rq:queue:unsketch"
    redis.redis.lmove(queue, f"{queue}:intermediate")  # As a worker killed right after its pop.
    until(lambda: redis.redis.llen(queue) == 3)
    redis.redis.lpop(queue)
    redis.redis.delete(f"rq:job:{jobs[1].id}")
    start(Worker, redis_url=redis.url)
    for job in jobs:
        assert_recovered(trial, job, [1])


@pytest.mark.slow
def test_a_full_redis_refuses_new_jobs_and_finishes_the_old(start):
    redis = start(RedisServer, "--maxmemory", "6mb", "--maxmemory-policy", "volatile-lru")
    service = start(Service, redis_url=redis.url, workers=0)
    request = body()
    trial = small_trial()
    request["measurements"] = trial.operator.measure(trial.truth, 40_000).tolist()
    answers = [service.http.post("/v1/jobs", json=request) for _ in range(20)]
    assert "memory is full" in problem(answers[-1], 503)["detail"]
    accepted = [answer.json()["id"] for answer in answers if answer.status_code == 202]
    assert len(accepted) >= 3
    start(Worker, redis_url=redis.url)
    assert {service.client.job(job_id).wait(60).status for job_id in accepted} == {"succeeded"}
    assert redis.redis.info("stats")["evicted_keys"] == 0
    assert service.http.post("/v1/jobs", json=request).status_code == 202
    redis.redis.config_set("maxmemory-policy", "allkeys-lru")
    assert "noeviction" in problem(service.http.post("/v1/jobs", json=request), 503)["detail"]


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk], capture_output=True
    ).returncode:
        pytest.skip("mounting a small file system needs root on Linux")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.slow
def test_a_full_disk_refuses_new_jobs_and_loses_none(small_disk, start):
    service, trial = start(Service, data_dir=small_disk, min_free_disk="1MiB"), small_trial()
    job = service.client.submit(trial.operator, trial.measurements).wait()
    filler = small_disk / "filler"
    filler.write_bytes(bytes(3_300_000))
    assert "disk" in problem(service.http.post("/v1/jobs", json=body()), 503)["detail"]
    (store,) = service.pids("store")
    with contextlib.suppress(OSError):
        filler.write_bytes(bytes(5_000_000))
    until(lambda: not is_alive(store), 60)  # With fsync always, a failed write ends it.
    problem(service.http.post("/v1/jobs", json=body()), 503)
    filler.unlink()
    assert_recovered(trial, job, [1])
    assert_recovered(trial, service.client.submit(trial.operator, trial.measurements), [1])


@pytest.mark.slow
def test_an_api_that_stops_answering_is_restarted(start):
    service = start(Service, workers=0)
    with frozen(*service.pids("api")):
        assert httpx2.get(f"{service.url}/healthz", timeout=60, trust_env=False).is_success
    assert service.events("part stopped answering", part="api")


@pytest.mark.parametrize(("module", "part"), [("uvicorn", "api"), ("scipy", "worker")])
@pytest.mark.slow
def test_a_part_that_cannot_start_ends_the_server(module, part, tmp_path, monkeypatch):
    (tmp_path / f"{module}.py").write_text("raise ImportError('a broken install')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    ran = command("unsketch-server", "serve", "--port", 0, cwd=tmp_path)
    assert (ran.returncode, ran.stdout) == (1, "")
    assert "a broken install" in ran.stderr
    assert f"The {part} cannot start" in ran.stderr.splitlines()[-1]


def test_the_port_that_kubernetes_sets_is_ignored():
    assert Settings(port="tcp://10.0.0.1:80").port == 8000
