"""The service on every store: Redis alone, a folder, and S3."""

import json
import os
import signal
import threading
import time

import numpy as np
import pytest

from testbed.problems import Trial, draw
from testbed.servers import RedisServer, Service, Worker, redis_url, store_result, until
from tests.helpers import (
    body,
    command,
    long_trial,
    npy,
    on_stores,
    post_file,
    problem,
    running_job,
    stored_keys,
)
from unsketch import Operator, ServiceError
from unsketch_worker.store import housekeeping
from unsketch_worker.store.connection import Link
from unsketch_worker.store.storage import Addresses, Storage

ALL = ("redis", "folder", "s3")
WIDE_RANK = 9
MODEL = draw((120, 110, 100), {"tucker": [110, 110, 100]}, np.random.default_rng(0))
"""Of two segments."""
CLIP, READINGS = Operator((128,) * 3, 0, "hadamard"), npy(np.arange(1000.0))
"""Its result may take 16.4 MiB."""


@pytest.fixture
def stores(start, blob_store):
    redis = start(RedisServer)
    return redis, {"redis_url": redis.url, "storage_url": blob_store.url if blob_store else ""}


def ended_with_model(service):
    readings = np.arange(3000.0)
    job = service.client.submit(Operator(MODEL.shape, 0), readings, 1)
    store_result(service.addresses, job.id, MODEL)
    return job.refresh()


def wide_trial():
    """Quick to solve, with measurements and a result that are both too large for Redis."""
    return Trial.random((128, 128), {"tucker": WIDE_RANK}, 8000, 0, kind="hadamard")


@on_stores(*ALL, quick=True)
def test_bulk_data_comes_and_goes(start, stores, blob_store):
    redis, settings = stores
    service = start(Service, **settings)
    rng, trial = np.random.default_rng(0), wide_trial()
    patterns = Operator((30, 30), kind="patterns", calibration=rng.normal(size=(60, 30, 30)))
    shown = service.client.submit(patterns, patterns.measure(np.ones((30, 30)).cumsum(0)))
    job = service.client.submit(trial.operator, trial.measurements, WIDE_RANK)
    assert trial.error(job.result()) < 1e-5
    assert shown.wait().report
    assert service.client.usage().bytes > 450_000
    if blob_store:
        kinds = lambda: {name.split(".")[1] for name in blob_store.segments()}  # noqa: E731
        until(lambda: kinds() == {"calibration", "factors"})
        assert sum(map(redis.redis.memory_usage, stored_keys(redis.redis))) < 40_000
    service.http.delete(f"/v1/calibrations/{patterns.to_dict()['calibration']}")
    for each in (job, shown):
        each.delete()
    until(lambda: not stored_keys(redis.redis))
    assert not (blob_store and blob_store.segments())
    assert service.client.usage().bytes == 0


@on_stores("folder", "s3", quick=True)
def test_damage_is_reported_and_never_served(start, stores, blob_store, tmp_path):
    service, trial = start(Service, workers=0, **stores[1]), long_trial()
    job, whole = ended_with_model(service), MODEL.to_tensor()
    np.testing.assert_allclose(job.tensor(":,:,7"), whole[:, :, 7], atol=1e-10)
    sound = blob_store.read(last := [s for s in blob_store.segments() if "factors" in s][-1])
    for harm in (lambda: blob_store.write(last, b"x" + sound[1:]), lambda: blob_store.remove(last)):
        harm()
        for name in (
            "result.npy",
            "result.npy?slice=3",
            "factors.npz",
            "preview.png",
            "result.npz",
        ):
            answer = problem(service.http.get(f"/v1/jobs/{job.id}/{name}"), 500)
            assert answer["type"] == "urn:unsketch:data-damaged"
    with pytest.raises(ServiceError, match="missing or has been altered"):
        job.result()
    queued = service.client.submit(trial.operator, trial.measurements, 1)
    backup = command("unsketch-server", "backup", tmp_path / "jobs.zip", **stores[1])
    assert (backup.returncode, "1 jobs" in backup.stdout, job.id in backup.stderr) == (
        1,
        True,
        True,
    )
    blob_store.remove(next(name for name in blob_store.segments() if queued.id in name))
    start(Worker, **stores[1])
    assert queued.wait(60).info.error.type == "urn:unsketch:data-damaged"
    assert trial.error(service.client.recover(trial.operator, trial.measurements, 1)) < 1e-6


@on_stores("folder", "s3")
def test_a_store_that_is_away_costs_no_job(start, stores, blob_store):
    service, wide = start(Service, lease_seconds=1.5, **stores[1]), wide_trial()
    done = service.client.submit(wide.operator, wide.measurements, WIDE_RANK).wait()
    assert command("unsketch-server", "pause", **stores[1]).returncode == 0
    queued = service.client.submit(wide.operator, wide.measurements, WIDE_RANK)
    with blob_store.away():
        refusal = post_file(service.http, npy(wide.measurements), wide.operator)
        assert "away or full" in problem(refusal, 503)["detail"]
        problem(service.http.get(done.info.links["result"]), 503)
        until(lambda: service.http.get("/readyz").status_code == 503)
        assert "unsketch_storage_up 0" in service.http.get("/metrics").text
        command("unsketch-server", "resume", **stores[1])
        until(lambda: service.events("waiting for the blob store", job_id=queued.id))
        time.sleep(3)  # Twice the lease.
    for job in (done, queued):
        assert wide.error(job.result(60)) < 1e-5
        assert job.info.attempts == 1
    assert len(list(service.client.jobs())) == 2
    until(lambda: service.http.get("/readyz").is_success)


@on_stores("folder", "s3")
def test_a_result_waits_for_its_store(start, stores, blob_store, relay):
    redis, settings = stores
    service, wide, link = start(Service, workers=0, **settings), wide_trial(), relay(redis.port)
    job, writing, gone = (
        service.client.submit(wide.operator, wide.measurements, WIDE_RANK),
        *(threading.Event() for _ in "ab"),
    )
    link.inspect = lambda data, _: b"intend" not in data or writing.set() or gone.wait(30)
    worker = start(Worker, **settings | {"redis_url": redis_url(link.port)}, lease_seconds=3)
    assert writing.wait(60)
    with blob_store.away():
        gone.set()
        until(lambda: worker.events("waiting for the blob store"))
        time.sleep(5)
    assert wide.error(job.result(60)) < 1e-5
    assert job.info.attempts == 1


@on_stores("folder", "s3")
@pytest.mark.parametrize("victim", ["api", "worker"])
def test_a_kill_between_blob_and_commit_leaves_only_an_orphan(
    start, stores, blob_store, relay, victim
):
    redis, settings = stores
    link, wide, killed = relay(redis.port), wide_trial(), []
    service = start(Service, lease_seconds=1.5, **settings | {"redis_url": redis_url(link.port)})
    commit = b"\r\nsubmit\r\n" if victim == "api" else b"\r\nfinish\r\n"

    def kill_at_the_commit(data, is_request):
        if commit in data and not killed:
            killed.extend(blob_store.segments())
            os.kill(service.pids(victim)[0], signal.SIGKILL)
            return False
        return True

    link.inspect = kill_at_the_commit
    job = service.client.submit(wide.operator, wide.measurements, WIDE_RANK)
    assert wide.error(job.result(90)) < 1e-5
    assert len(list(service.client.jobs())) == 1
    until(lambda: len(blob_store.segments()) == 2)
    (orphan,) = set(blob_store.segments()) & set(killed)
    for name in ("unsketch:loose", "unsketch:drafts"):  # Half a minute later.
        for entry in redis.redis.zrange(name, 0, -1):
            redis.redis.zadd(name, {entry: 0}, xx=True)
    until(lambda: orphan not in blob_store.segments())
    assert wide.error(job.result()) < 1e-5
    job.delete()
    until(lambda: not stored_keys(redis.redis) and not blob_store.segments())


@on_stores("folder", "s3")
def test_only_this_redis_own_orphans_are_swept(start, stores, blob_store, monkeypatch):
    redis, settings = stores
    service = start(Service, workers=0, **settings)
    job, kept = ended_with_model(service), None
    until(lambda: len(blob_store.segments()) == 2)
    kept = blob_store.segments()
    lost = kept[0].replace(job.id, "0" * 32)
    blob_store.write(lost, b"Its name was lost in a failover.")
    other = start(RedisServer)
    start(Service, workers=0, **settings | {"redis_url": other.url})
    monkeypatch.setattr(housekeeping, "_ORPHAN_SECONDS", -60)
    for server, left in ((other, [lost, *kept]), (redis, kept)):
        link = Link(server.url)
        housekeeping.find_orphans(Storage(link, Addresses(server.url, blob_store.url)))
        link.redis.close()
        until(lambda server=server: not server.redis.exists("unsketch:loose"))
        assert blob_store.segments() == left


@on_stores("folder", "s3")
def test_a_blob_outlasts_its_job_until_a_replica_agrees(start, stores, blob_store, relay):
    primary, settings = stores
    replica, link = start(RedisServer), relay(primary.port)
    replica.follow(primary, link.port)
    service, flowing = start(Service, workers=0, **settings), threading.Event()
    trial = long_trial()
    job = service.client.submit(trial.operator, trial.measurements, 1)
    link.inspect = lambda *_: flowing.wait(60)
    problem(service.http.delete(f"/v1/jobs/{job.id}"), 503)
    time.sleep(4)
    assert len(blob_store.segments()) == 1
    flowing.set()
    until(lambda: not blob_store.segments())


@on_stores("folder", "s3")
def test_what_lies_in_redis_moves_over_through_kills(start, stores, blob_store, relay):
    redis, settings = stores
    before, trial = start(Service, workers=0, redis_url=redis.url), long_trial()
    ids = [ended_with_model(before).id for _ in range(3)]
    queued = before.client.submit(trial.operator, trial.measurements, 1)
    factors = before.http.get(f"/v1/jobs/{ids[0]}/factors.npz")
    link, moves = relay(redis.port), []

    def kill_at_the_second(data, is_request):
        moves.extend([data] * (b"\r\nmove\r\n" in data))
        if b"\r\nmove\r\n" in data and len(moves) == 2:
            os.kill(until(lambda: after.pids("api"))[0], signal.SIGKILL)
            return False
        return True

    before.stop()
    link.inspect = kill_at_the_second
    after = Service(
        before.folder / "after", workers=0, **settings | {"redis_url": redis_url(link.port)}
    )
    with after:
        while redis.redis.exists("unsketch:bulky"):
            for job_id in ids:
                np.testing.assert_array_equal(
                    after.client.job(job_id).result().factors.core, MODEL.core
                )
        assert len(moves) == 5
        assert sum(map(redis.redis.memory_usage, stored_keys(redis.redis))) < 40_000
        moved = after.http.get(factors.url.path)
        assert (moved.content, moved.headers["ETag"]) == (factors.content, factors.headers["ETag"])
        refused = command("unsketch-server", "worker", redis_url=redis.url)
        assert "Set UNSKETCH_STORAGE_URL" in refused.stderr
        start(Worker, **settings)
        assert trial.error(after.client.job(queued.id).result(60)) < 1e-6


@on_stores(*ALL, quick=True)
def test_room_is_reserved_when_a_job_starts(start, stores):
    service = start(Service, workers=0, max_storage_bytes="25MiB", **stores[1])
    http, large = service.http, Operator((160,) * 3, 0, "hadamard")
    assert "never fit" in problem(post_file(http, READINGS, large), 422)["detail"]
    assert "never fit" in service.client.plan(large, 2).refusal
    assert service.client.plan(CLIP, 2).refusal is None
    assert post_file(http, READINGS, large, rank={"tucker": 1}).status_code == 202
    next(service.client.jobs()).delete()

    jobs = [service.client.job(post_file(http, READINGS, CLIP).json()["id"]) for _ in range(20)]
    assert service.client.usage().bytes < 300_000
    with service.leases() as lease:
        assert lease().claim()
        assert 16 << 20 < service.client.usage().bytes < 17 << 20
        assert lease().claim() is None
        assert jobs[1].refresh().info.waiting_for == "room"
        assert "MAX_STORAGE_BYTES" in problem(http.post("/v1/jobs", json=body()), 503)["detail"]
        jobs[0].cancel()
        assert jobs[1].refresh().info.waiting_for is None
        assert lease().claim()


@on_stores(*ALL)
def test_a_backup_of_one_store_restores_to_each(start, stores, tmp_path):
    source, wide, file = start(Service), wide_trial(), tmp_path / "jobs.zip"
    done = source.client.submit(wide.operator, wide.measurements, WIDE_RANK).wait()
    running_job(source.client, 600)
    queued = source.client.submit(wide.operator, wide.measurements, WIDE_RANK)
    command("unsketch-server", "backup", file, "--data-dir", source.settings["data_dir"])
    assert "Restored 3" in command("unsketch-server", "restore", file, **stores[1]).stdout
    assert "3 jobs" in command("unsketch-server", "backup", file, **stores[1]).stdout
    assert "is whole. It has 3 jobs" in command("unsketch-server", "verify", file).stdout
    listed = json.loads(command("unsketch-server", "jobs", "--json", **stores[1]).stdout)["jobs"]
    assert command("unsketch-server", "cancel", listed[1]["id"], **stores[1]).returncode == 0
    target = start(Service, **stores[1])
    np.testing.assert_array_equal(target.client.job(done.id).tensor(), done.tensor())
    assert wide.error(target.client.job(queued.id).result(60)) < 1e-5
