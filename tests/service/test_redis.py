"""Redis as it is run: failovers, users with few rights, power cuts and backups."""

import re
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from testbed.servers import PASSWORD, RedisServer, Service, Worker, free_port, redis_url, until
from tests.helpers import ROOT, body, command, long_trial, problem, running_job, small_trial
from unsketch import UnsketchError
from unsketch_worker.store import rights


@pytest.mark.slow
def test_a_failover_is_followed_and_a_replica_is_not_ready(start, relay):
    old, new = start(RedisServer), start(RedisServer)
    new.follow(old)
    address = relay(old.port)
    service, small = start(Service, redis_url=redis_url(address.port)), small_trial()
    trial, running = running_job(service.client, 2)
    queued = service.client.submit(small.operator, small.measurements)
    new.redis.replicaof("NO", "ONE")
    old.follow(new)
    assert "read-only" in problem(service.http.get("/readyz"), 503)["detail"]
    assert "unsketch_redis_up 0" in service.http.get("/metrics").text
    assert "job_id" not in problem(service.http.post("/v1/jobs", json=body()), 503)
    address.target = new.port
    until(lambda: service.http.get("/readyz").is_success, 10)
    assert trial.error(running.result(60)) < 1e-5
    assert small.error(queued.result(60)) < 1e-5
    assert small.error(service.client.recover(small.operator, small.measurements)) < 1e-5
    assert len(service.events("part started")) == 2


@pytest.mark.slow
def test_a_lagging_replica_holds_up_only_what_it_could_undo(start, relay):
    old, new, flowing = start(RedisServer), start(RedisServer), threading.Event()
    link, address = relay(old.port), relay(old.port)
    new.follow(old, link.port)
    service = start(Service, redis_url=redis_url(address.port), workers=0)
    cancelled, deleted = (
        service.http.post("/v1/jobs", json=body()).headers["Location"] for _ in "ab"
    )
    link.inspect = lambda *_: flowing.wait(60)
    with ThreadPoolExecutor(60) as pool:
        sent = [pool.submit(service.http.post, "/v1/jobs", json=body()) for _ in range(60)]
        blocked = []
        while not all(future.done() for future in sent):
            blocked.append(old.redis.info("clients")["blocked_clients"])
    assert ({future.result().status_code for future in sent}, max(blocked)) == ({202}, 1)
    for _ in range(2):
        assert (
            "no replica has it" in problem(service.http.post(f"{cancelled}/cancel"), 503)["detail"]
        )
        problem(service.http.delete(deleted), 503)
    flowing.set()
    assert service.http.post(f"{cancelled}/cancel").status_code == 200
    problem(service.http.delete(deleted), 404)
    old.stop(signal.SIGKILL)
    new.redis.replicaof("NO", "ONE")
    address.target = new.port
    until(lambda: service.http.get(cancelled).json().get("status") == "cancelled")
    problem(service.http.get(deleted), 404)


@pytest.mark.slow
def test_a_redis_that_cannot_work_is_refused_at_the_start(start):
    node = start(RedisServer, "--cluster-enabled", "yes", "--cluster-port", free_port())
    lacking = start(RedisServer, "--rename-command", "ZRANK", "")
    for url, cause in (
        (node.url, "node of a cluster"),
        (lacking.url, "ZRANK renamed"),
        (f"{lacking.url}?decode_responses=true", "decode_responses"),
    ):
        for words in (["serve", "--port", 0], ["worker"]):
            ran = command("unsketch-server", *words, redis_url=url)
            assert (ran.returncode, ran.stdout) == (1, "")
            assert cause in ran.stderr.splitlines()[-1]


@pytest.mark.slow
def test_the_queue_drains_without_wait_past_maxmemory_and_under_rq_suspend(start):
    redis, replica = start(RedisServer, "--rename-command", "WAIT", ""), start(RedisServer)
    replica.follow(redis)
    service, trial = start(Service, redis_url=redis.url, workers=0), long_trial()
    assert "Redis has no WAIT" in service.log.read_text()
    jobs = [service.client.submit(trial.operator, trial.measurements, 1) for _ in range(4)]
    jobs.pop().cancel()
    assert command("rq", "suspend", "--url", redis.url).returncode == 0
    redis.redis.config_set("maxmemory", "500kb")
    worker = start(Worker, redis_url=redis.url)
    for job in jobs:
        assert trial.error(job.result(60)) < 1e-6
    assert service.http.get("/readyz").json()["workers"] == 1
    assert (worker.stop(), "Traceback" in worker.log.read_text()) == (0, False)


def grant(redis, *rules):
    redis.redis.execute_command("ACL", "SETUSER", "app", "reset", "on", f">{PASSWORD}", *rules)
    return redis_url(redis.port, "app")


@pytest.mark.slow
def test_the_documented_rights_are_enough(start, tmp_path):
    manual = (ROOT / "docs/operations.md").read_text()
    rules = re.search(r"ACL SETUSER unsketch on >\w+ (.*?)\n```", manual, re.S)[1].split()
    assert rules == rights.least_rights()
    redis, trial = start(RedisServer), long_trial()
    url = grant(redis, *rules)
    service = start(Service, redis_url=url, tenants="optics:key")
    job = service.client.submit(trial.operator, trial.measurements, 1, label="x")
    assert trial.error(job.result()) < 1e-6
    running_job(service.client)[1].cancel()
    assert len(list(service.client.jobs())) == 2
    for arguments in (["worker", "--check"], ["backup", "b"], ["restore", "b"]):
        assert command("unsketch-server", *arguments, cwd=tmp_path, redis_url=url).returncode == 0
    job.delete()
    assert service.stop() == 0
    assert {entry["object"] for entry in redis.redis.acl_log()} <= {"client|setinfo"}  # Optional.


@pytest.mark.slow
def test_missing_rights_are_named_at_the_start(start):
    redis = start(RedisServer)
    for rules, missing in (
        (["~*", "+@all"], "&unsketch:changes +publish +subscribe"),
        (["~*", "&*", "+@all", "-@dangerous"], "+info"),
        (["~rq:*", "&*", "+@all"], "~unsketch:*"),
        (["~*", "&*", "+@all", "-hset", "-publish"], "+hset +publish"),
        (["~*", "&*", "+@all", "-@scripting"], "+evalsha +script|load"),
    ):
        with pytest.raises(UnsketchError, match=f"SETUSER name {re.escape(missing)}$"):
            rights.check(grant(redis, *rules))
    for arguments, url, cause in (
        (["serve", "--port", 0], grant(redis, "~*", "+@all"), "&unsketch:changes"),
        (["worker"], redis_url(redis.port, "app"), "&unsketch:changes"),
        (["serve", "--port", 0], redis_url(redis.port, "nobody"), "user name or password"),
    ):
        ran = command("unsketch-server", *arguments, redis_url=url)
        assert (ran.returncode, ran.stdout) == (1, "")
        assert cause in ran.stderr.splitlines()[-1]


@pytest.mark.slow
def test_a_power_cut_is_mended_and_real_damage_has_a_cure(start):
    service = start(Service, workers=0)
    ids = [service.http.post("/v1/jobs", json=body()).json()["id"] for _ in range(2)]
    service.stop(signal.SIGTERM)
    folder = service.settings["data_dir"]
    (journal,) = folder.glob("appendonlydir/*.incr.aof")
    sound = journal.read_bytes()
    journal.write_bytes(padded := sound + b"*3\r\n$4\r\nHS" + bytes(1_500_000))
    service.start()
    assert [job.id for job in service.client.jobs()] == ids[::-1]
    (copy,) = folder.glob(f"appendonlydir-*/{journal.name}")
    assert copy.read_bytes() == padded
    assert str(copy.parent) in service.log.read_text()
    service.stop()

    place = sound.rindex(b"*1\r\n$5\r\nMULTI", 0, sound.index(ids[1].encode()))
    journal.write_bytes(damaged := sound[:place] + b"rubbish" + sound[place + 7 :])
    refused = command("unsketch-server", "serve", **service.settings)
    assert (refused.returncode, refused.stdout) == (1, "")
    assert "unsketch-server repair" in refused.stderr
    assert journal.read_bytes() == damaged
    assert command("unsketch-server", "repair", "--data-dir", folder).returncode == 0
    service.start()
    assert [job.id for job in service.client.jobs()] == ids[:1]


@pytest.mark.slow
def test_backup_and_restore_while_the_service_runs(start, tmp_path):
    service, long, file = start(Service, tenants="optics:key"), long_trial(), tmp_path / "jobs.zip"

    def submit(client):
        return client.submit(long.operator, long.measurements, 1, idempotency_key="once")

    done = submit(service.client).wait()
    _, running = running_job(service.client, 600)
    queued = service.client.submit(long.operator, long.measurements, 1)
    here = ["--data-dir", service.settings["data_dir"]]
    assert "3 jobs" in command("unsketch-server", "backup", file, *here).stdout
    assert file.stat().st_mode & 0o077 == 0
    tensor, info = done.tensor(), done.info
    done.delete()
    assert (
        "Restored 1 jobs. 2 were there" in command("unsketch-server", "restore", file, *here).stdout
    )
    assert (running.refresh().status, done.refresh().info) == ("running", info)
    running.cancel()

    elsewhere = tmp_path / "elsewhere"
    whole = file.read_bytes()
    middle = len(whole) // 2
    file.write_bytes(whole[:middle] + b"rubbish" + whole[middle + 7 :])
    assert "damaged" in command("unsketch-server", "restore", file, "--data-dir", elsewhere).stderr
    file.write_bytes(whole)
    assert command("unsketch-server", "restore", file, "--data-dir", elsewhere).returncode == 0
    other = start(Service, data_dir=elsewhere, tenants="optics:new").client
    assert {job.id for job in other.jobs()} == {done.id, running.id, queued.id}
    np.testing.assert_array_equal(submit(other).tensor(), tensor)
    assert submit(other).id == done.id
    other.job(running.id).cancel()
    assert long.error(other.job(queued.id).result()) < 1e-6


@pytest.mark.slow
def test_a_worker_with_a_grace_finishes_its_job_and_takes_no_other(start):
    redis = start(RedisServer)
    service = start(Service, redis_url=redis.url, workers=0)
    worker = start(Worker, redis_url=redis.url, grace_seconds=60, port="tcp://10.0.0.1:8000")
    trial, job = running_job(service.client, 1.5)
    behind = service.client.submit(trial.operator, trial.measurements)
    assert worker.stop(seconds=60) == 0
    assert (job.refresh().status, behind.refresh().status) == ("succeeded", "queued")
    worker.settings["grace_seconds"] = 0.5
    worker.start()
    _, job = running_job(service.client, 600)
    assert worker.stop() == 0
    assert (job.refresh().status, job.info.attempts) == ("queued", 0)
