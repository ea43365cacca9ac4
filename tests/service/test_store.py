"""The store's transitions, and records written by each release, against a real server."""

import base64
import json
import os
import pickle
import zipfile

import numpy as np
import pytest

from testbed.servers import RedisServer, Service, Worker, until
from tests.helpers import ROOT, SAMPLE_TENSOR, body, problem, slow, stored_keys
from unsketch import Client, Operator
from unsketch_worker.store import records
from unsketch_worker.store.leases import Lease, WorkerStore

SAMPLES = sorted((ROOT / "tests/stored").glob("format-*.json"))


@pytest.fixture
def idle(start):
    redis = start(RedisServer)
    return redis, start(Service, redis_url=redis.url, workers=0, lease_seconds=0.5)


def test_only_the_current_lease_can_act(idle):
    _, service = idle
    job = service.client.job(service.http.post("/v1/jobs", json=body()).json()["id"])
    stale = Lease(WorkerStore(service.addresses, lease_seconds=0.1), job.id)
    current = Lease(WorkerStore(service.addresses, lease_seconds=60), job.id)
    assert stale.claim().attempt == stale.claim().attempt == 1
    assert current.claim() is None
    assert until(current.claim).attempt == 2
    assert not any(
        [stale.renew(b""), stale.finish("failed", {}, {}), stale.hand_back(), stale.report_crash()]
    )
    assert (job.refresh().status, job.info.attempts) == ("running", 2)
    job.cancel()
    assert not current.finish("succeeded", {}, {})
    assert job.refresh().status == "cancelled"


@pytest.mark.slow
def test_a_pickle_in_rqs_keys_is_never_loaded(idle, start, tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    redis, service = idle
    job_id = service.http.post("/v1/jobs", json=body()).json()["id"]
    fields = dict.fromkeys(("data", "meta", "result"), pickle.dumps(Payload()))
    assert redis.redis.hset(f"rq:job:{job_id}", mapping=fields) == 2
    start(Worker, redis_url=redis.url)
    assert service.client.job(job_id).wait(60).status == "succeeded"
    assert not (tmp_path / "unpickled").exists()


def test_there_is_a_sample_of_every_format():
    assert [path.stem for path in SAMPLES] == [f"format-{k + 1}" for k in range(records.FORMAT)]


def with_fields_of(old, new):
    """A later release may add fields to an answer, at any depth."""
    return {k: with_fields_of(v, new[k]) for k, v in old.items()} if isinstance(old, dict) else new


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)
def test_what_a_release_stored_opens_whole(path, idle, start):
    """A sample is all keys of a server with jobs in every state, and what that release answered."""
    (redis, service), sample = idle, json.loads(path.read_text())
    with redis.redis.pipeline() as transaction:
        for command, *arguments in sample["commands"]:
            decoded = [
                a if isinstance(a, str) else base64.b64decode(a["base64"]) for a in arguments
            ]
            transaction.execute_command(command, *decoded)
        transaction.execute()
    listed = service.http.get("/v1/jobs").json()["jobs"]
    for then, now in zip(sample["jobs"], listed, strict=True):
        kept = then if then["finished_at"] else {name: then[name] for name in ("id", "spec")}
        assert with_fields_of(kept, now) == kept
    repeat = service.http.post(
        "/v1/jobs", json=sample["request"], headers={"Idempotency-Key": "kept"}
    )
    assert repeat.json()["id"] == listed[-1]["id"]
    start(Worker, redis_url=redis.url)
    for then in sample["jobs"]:
        if then["status"] in ("queued", "running", "succeeded"):
            job = service.client.job(then["id"])
            np.testing.assert_allclose(job.tensor(), SAMPLE_TENSOR, atol=1e-4)
            assert len(job.result().residual_history) == job.report.iterations


@pytest.mark.parametrize("number", [1, slow(3)])
def test_a_data_folder_opens_whole(start, tmp_path, number):
    """That format's release wrote it, under two keys: a job that has ended, and three queued."""
    with zipfile.ZipFile(ROOT / f"tests/stored/data-folder-{number}.zip") as archive:
        archive.extractall(tmp_path / "old")
    service = start(Service, data_dir=tmp_path / "old", api_keys="first-key,second-key")
    operator = Operator((4, 3, 2), 7, distribution="rademacher")
    with Client(service.url, api_key="second-key") as other, service.redis() as redis:
        ours, theirs = ({job.info.label: job for job in c.jobs()} for c in (service.client, other))
        assert (list(ours), list(theirs)) == (["short", "long", "done"], ["theirs"])
        for job in (*ours.values(), *theirs.values()):
            np.testing.assert_allclose(job.tensor(), SAMPLE_TENSOR, atol=1e-4)
        assert ours["long"].report.measurements_used == 39_999
        long = operator.measure(SAMPLE_TENSOR, 40_000)
        long[5] = np.nan
        for client, values, label, key, job in (
            (service.client, long, "long", "long", ours["long"]),
            (other, operator.measure(SAMPLE_TENSOR, 40), "theirs", "done", theirs["theirs"]),
        ):
            assert client.submit(operator, values, 1, label=label, idempotency_key=key).id == job.id
            assert [found.id for found in client.jobs(label=label)] == [job.id]
        for job in (*ours.values(), *theirs.values()):
            job.delete()
        until(lambda: not stored_keys(redis))
    assert not list((tmp_path / "old/blobs").glob("*/*"))


@pytest.mark.slow
def test_a_newer_format_is_left_alone(idle, start):
    redis, service = idle
    job_id = service.http.post("/v1/jobs", json=body()).json()["id"]
    redis.redis.hset(f"unsketch:job:{job_id}", "format", records.FORMAT + 1)
    assert "newer release" in problem(service.http.get(f"/v1/jobs/{job_id}"), 503)["detail"]
    worker = start(Worker, redis_url=redis.url)
    until(lambda: "newer release" in worker.log.read_text())
    redis.redis.hset(f"unsketch:job:{job_id}", "format", records.FORMAT)
    job = service.client.job(job_id).wait(60)
    assert (job.status, job.info.attempts) == ("succeeded", 1)
