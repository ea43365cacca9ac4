"""Calibrations: sent once, named in jobs, owned by a tenant, and kept while a job needs them."""

import io
import json
import time

import numpy as np
import pytest
import tifffile

from testbed.problems import Trial
from testbed.servers import RedisServer, Service, Worker, until
from tests.helpers import command, drawn_clip, npy, post_file, problem, stored_keys
from unsketch import Client, Operator
from unsketch.files import write_sketch
from unsketch.solvers import recover

SCENE = drawn_clip((24, 24, 1))[..., 0]
PATTERNS = np.random.default_rng(0).random((240, 24, 24))
"""Several pieces of the store."""
TRIAL = Trial.of(SCENE, None, None, kind="patterns", calibration=PATTERNS)
ID = TRIAL.operator.to_dict()["calibration"]
LAB = {"Authorization": "Bearer key-b"}


def send(http, values=PATTERNS, **arguments):
    return http.post("/v1/calibrations", files={"calibration": npy(values)}, **arguments)


def submit(http, headers=None):
    return post_file(http, npy(TRIAL.measurements), TRIAL.operator, headers)


def test_one_is_stored_once_whatever_its_file_and_can_be_listed_and_removed(service):
    http, values, stack = service.http, np.arange(60).reshape(5, 3, 4), io.BytesIO()
    tifffile.imwrite(stack, values.astype("u2"), photometric="minisblack")
    first, again = (
        send(http, values * 1.0),
        http.post("/v1/calibrations", files={"calibration": stack.getvalue()}),
    )
    assert (first.status_code, again.status_code) == (201, 200)
    assert (first.json()["id"], first.json()["shape"]) == (again.json()["id"], [5, 3, 4])
    place = first.headers["Location"]
    assert http.get(place).json() == again.json()
    assert again.json() in http.get("/v1/calibrations").json()["calibrations"]
    assert http.delete(place).status_code == 204
    assert "POST /v1/calibrations" in problem(http.get(place), 404)["detail"]
    problem(http.delete(place), 404)


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ({"json": {}}, 415, "multipart"),
        ({"files": {"mask": b"x"}}, 422, "calibration=@FILE"),
        ({"files": {"calibration": b"1,2\n3,4"}}, 422, "Save the tensor as one"),
        ({"files": {"calibration": npy(np.full((3, 3), np.inf))}}, 422, "dead pixel"),
        ({"files": {"calibration": npy(np.ones(9))}}, 422, "two axes"),
    ],
)
def test_what_is_no_calibration_is_refused(service, arguments, status, words):
    assert words in problem(service.http.post("/v1/calibrations", **arguments), status)["detail"]


def test_every_way_to_bring_one_gives_the_local_result(service):
    http, expected, sketch = service.http, recover(TRIAL.operator, TRIAL.measurements), io.BytesIO()
    assert TRIAL.error(expected) < 0.05
    assert problem(submit(http), 422)["errors"][0]["pointer"] == "/operator/calibration"
    np.testing.assert_array_equal(
        service.client.recover(TRIAL.operator, TRIAL.measurements).tensor, expected.tensor
    )
    write_sketch(sketch, TRIAL.operator, TRIAL.measurements)
    spec = {"spec": json.dumps({"operator": {"shape": [24, 24], "kind": "patterns"}})}
    text = "\n".join(map(repr, TRIAL.measurements.tolist())).encode()
    for arguments in (
        {
            "json": {
                "operator": TRIAL.operator.to_dict(),
                "measurements": TRIAL.measurements.tolist(),
            }
        },
        {
            "files": {"measurements": text},
            "data": {"spec": json.dumps({"operator": TRIAL.operator.to_dict()})},
        },
        {"files": {"measurements": sketch.getvalue()}},
        {"files": {"measurements": text, "calibration": npy(PATTERNS)}, "data": spec},
    ):
        job = service.client.job(http.post("/v1/jobs", **arguments).json()["id"])
        assert job.info.spec["operator"]["calibration"] == ID
        np.testing.assert_array_equal(job.result().tensor, expected.tensor)
    wrong = {"shape": [25, 24], "kind": "patterns", "calibration": ID}
    refusal = problem(
        http.post("/v1/jobs", json={"operator": wrong, "measurements": [1] * 240}), 422
    )
    assert "(patterns, 25, 24)" in refusal["detail"]


@pytest.mark.slow
def test_a_job_outlives_its_calibration_and_then_nothing_is_left(start):
    redis = start(RedisServer)
    service = start(Service, redis_url=redis.url, workers=0, tenants="optics:key-a,lab:key-b")
    http = service.http
    send(http)
    assert http.get("/v1/calibrations", headers=LAB).json() == {"calibrations": []}
    problem(http.delete(f"/v1/calibrations/{ID}", headers=LAB), 404)
    problem(submit(http, LAB), 422)
    jobs = [service.client.job(submit(http).json()["id"]) for _ in range(3)]
    assert http.delete(f"/v1/calibrations/{ID}").status_code == 204
    problem(submit(http), 422)
    jobs[0].cancel()
    jobs[1].delete()
    start(Worker, redis_url=redis.url)
    assert TRIAL.error(jobs[2].result()) < 0.05
    for job in jobs:
        job.delete()
    assert stored_keys(redis.redis) == []


@pytest.mark.slow
def test_one_counts_toward_its_tenants_share(start):
    http = start(
        Service, workers=0, tenants="optics:key-a,lab:key-b", max_storage_bytes="16MiB"
    ).http
    large = np.random.default_rng(0).random((2, 600, 1000))
    place = send(http, large[0]).headers["Location"]
    assert '"optics"' in problem(send(http, large[1]), 429)["detail"]
    http.delete(place)
    assert send(http, large[1]).status_code == 201


@pytest.mark.slow
def test_one_expires_when_it_has_been_unused_for_the_retention_time(start):
    service = start(Service, workers=0, retention_seconds=1.5)
    http, idle = service.http, send(service.http, PATTERNS[:9]).headers["Location"]
    job = service.client.submit(TRIAL.operator, TRIAL.measurements)
    until(lambda: http.get(idle).status_code == 404)
    time.sleep(2)
    assert http.get(f"/v1/calibrations/{ID}").status_code == 200
    job.cancel()
    until(lambda: http.get(f"/v1/calibrations/{ID}").status_code == 404)


@pytest.mark.slow
def test_a_backup_holds_those_that_are_named_and_those_that_jobs_wait_for(start, tmp_path):
    old, new = start(RedisServer), start(RedisServer)
    service = start(Service, redis_url=old.url, workers=0)
    kept = send(service.http, PATTERNS[:9]).json()
    job = service.client.submit(TRIAL.operator, TRIAL.measurements)
    service.http.delete(f"/v1/calibrations/{ID}")
    assert (
        "1 jobs"
        in command("unsketch-server", "backup", tmp_path / "b.zip", redis_url=old.url).stdout
    )
    for fate in ("Restored 1 jobs", "1 were there already"):
        assert (
            fate
            in command("unsketch-server", "restore", tmp_path / "b.zip", redis_url=new.url).stdout
        )
    restored = start(Service, redis_url=new.url)
    assert restored.http.get("/v1/calibrations").json() == {"calibrations": [kept]}
    assert TRIAL.error(restored.client.job(job.id).result()) < 0.05


@pytest.mark.slow
def test_they_follow_a_key_that_is_given_a_name(start):
    redis = start(RedisServer)
    send(start(Service, redis_url=redis.url, workers=0, api_keys="key-a").http)
    named = start(Service, redis_url=redis.url, tenants="optics:key-a,optics:key-c")
    with Client(named.url, api_key="key-c") as client:
        by_id = Operator(**TRIAL.operator.to_dict())
        assert TRIAL.error(client.recover(by_id, TRIAL.measurements)) < 0.05
