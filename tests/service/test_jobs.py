"""The job routes, over real HTTP."""

import io
import json
import time
from concurrent.futures import ThreadPoolExecutor
from uuid import uuid4

import numpy as np
import pytest
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families

from testbed.problems import CUBE, Trial
from testbed.servers import Service, is_alive, slow_job, until
from tests.helpers import body, load, npy, problem, running_job, small_trial, stored_keys
from unsketch.solvers import recover

WAIT = {"Prefer": "wait=50"}


@pytest.fixture(scope="module")
def finished(service):
    trial = small_trial()
    trial.measurements[[3, 9]] = np.nan, 1e9
    response = service.http.post("/v1/jobs", json=body(trial, label="line 3"), headers=WAIT)
    assert response.status_code == 200
    return trial, response.json()


def test_a_job_ends_with_its_report(finished):
    _, job = finished
    assert (job["status"], job["label"], job["attempts"], job["error"]) == (
        "succeeded",
        "line 3",
        1,
        None,
    )
    assert job["created_at"] <= job["started_at"] <= job["finished_at"] < job["expires_at"]
    wanted = {
        "verdict": "exact",
        "rank": {"tucker": [2, 2, 2]},
        "measurements_used": 259,
        "outliers": 1,
    }
    assert wanted.items() <= job["report"].items()
    assert job["progress"]["iteration"] == job["report"]["iterations"]


def test_the_result_is_the_local_solvers_bit_for_bit(service, finished):
    trial, job = finished
    local = recover(trial.operator, trial.measurements)
    np.testing.assert_array_equal(load(service.http.get(job["links"]["result"])), local.tensor)
    assert trial.error(local) < 1e-6
    with load(service.http.get(job["links"]["factors"])) as factors:
        assert list(factors) == ["core", "factor_0", "factor_1", "factor_2"]
    with load(service.http.get(job["links"]["diagnostics"])) as diagnostics:
        assert list(diagnostics["outliers"]) == [9]
        np.testing.assert_array_equal(diagnostics["residual_history"], local.residual_history)


def test_slices_dtypes_and_etags(service, finished):
    trial, job = finished
    url = job["links"]["result"]
    part = service.http.get(url, params={"slice": "1:5,:,3", "dtype": "float32"})
    assert load(part).dtype == np.float32
    np.testing.assert_allclose(load(part), trial.truth[1:5, :, 3], atol=1e-5)
    whole = service.http.get(url)
    assert whole.headers["ETag"] != part.headers["ETag"]
    assert service.http.head(url).headers["Content-Length"] == str(len(whole.content))
    assert (
        service.http.get(url, headers={"If-None-Match": whole.headers["ETag"]}).status_code == 304
    )
    for name, value in (("slice", "99"), ("dtype", "int8")):
        assert (
            problem(service.http.get(url, params={name: value}), 422)["errors"][0]["pointer"]
            == f"/{name}"
        )


def test_a_large_cp_result_streams_in_many_slabs(service):
    trial = Trial.random((130, 110, 90), {"cp": 2}, 4000, 0)
    job = service.http.post("/v1/jobs", json=body(trial, rank={"cp": 2}), headers=WAIT).json()
    np.testing.assert_allclose(
        load(service.http.get(job["links"]["result"])), trial.truth, atol=1e-4
    )
    with load(service.http.get(job["links"]["factors"])) as factors:
        assert list(factors) == ["weights", "factor_0", "factor_1", "factor_2"]


def test_a_preview_shows_the_plane_asked_for(service, finished):
    trial, job = finished
    url = job["links"]["preview"]
    assert Image.open(io.BytesIO(service.http.get(url).content)).width > 1000
    picture = Image.open(io.BytesIO(service.http.get(url, params={"slice": ":,:,4"}).content))
    lightness = np.array(picture.convert("L").resize((7, 8), Image.Resampling.NEAREST))
    assert np.corrcoef(lightness.ravel(), trial.truth[:, :, 4].ravel())[0, 1] > 0.95
    assert "plane" in problem(service.http.get(url, params={"slice": "1,2"}), 422)["detail"]


@pytest.mark.parametrize(
    "encode", [npy, lambda b: "\r\n".join(map(repr, b.tolist())).encode("utf-16")]
)
def test_a_file_can_be_uploaded(service, encode):
    trial = small_trial()
    response = service.http.post(
        "/v1/jobs",
        data={"spec": json.dumps({"operator": trial.operator.to_dict()})},
        files={"measurements": encode(trial.measurements)},
    )
    assert response.status_code == 202
    job = service.http.get(response.headers["Location"], headers=WAIT).json()
    assert (job["id"], job["report"]["verdict"]) == (response.json()["id"], "exact")


def test_a_job_that_is_not_recovered_fails_with_advice(service):
    trial = Trial.random(CUBE, {"tucker": 2}, 900, 0)
    request = body(trial, rank={"tucker": 2}, solver={"method": "tiht"})
    job = service.http.post("/v1/jobs", json=request, headers=WAIT).json()
    assert (job["status"], job["report"]["verdict"]) == ("failed", "not_recovered")
    assert "trim_tiht" in job["error"]["detail"]
    for name in ("result.npy", "factors.npz", "preview.png"):
        assert (
            "diverged" in problem(service.http.get(f"/v1/jobs/{job['id']}/{name}"), 409)["detail"]
        )
    assert service.http.get(job["links"]["diagnostics"]).status_code == 200


def test_fifty_concurrent_repeats_make_one_job(service):
    key, request = {"Idempotency-Key": str(uuid4())}, body(label=str(uuid4()))
    with ThreadPoolExecutor(50) as pool:
        answers = list(
            pool.map(lambda _: service.http.post("/v1/jobs", json=request, headers=key), range(50))
        )
    assert {answer.status_code for answer in answers} == {202}
    (job_id,) = {answer.json()["id"] for answer in answers}
    assert [job.id for job in service.client.jobs() if job.info.label == request["label"]] == [
        job_id
    ]
    request["measurements"][0] += 1
    assert (
        "different job"
        in problem(service.http.post("/v1/jobs", json=request, headers=key), 409)["detail"]
    )


def test_events_report_progress_and_end_with_the_final_job(service):
    trial, options = slow_job(1.5)
    job = service.client.submit(trial.operator, trial.measurements, **options)
    lines = service.http.get(f"/v1/jobs/{job.id}/events").text.splitlines()
    names = [line[7:] for line in lines if line.startswith("event: ")]
    states = [json.loads(line[6:]) for line in lines if line.startswith("data: ")]
    assert names == ["progress"] * (len(states) - 1) + ["done"]
    assert any(state["status"] == "running" and state["progress"] for state in states)
    assert states[-1] == service.http.get(f"/v1/jobs/{job.id}").json()


def test_cancel_and_delete_stop_jobs_and_the_queue_goes_on(service):
    for end in ("cancel", "delete"):
        trial, running = running_job(service.client, 600)
        queued = service.client.submit(trial.operator, trial.measurements)
        assert (
            service.http.get(f"/v1/jobs/{queued.id}", headers={"Prefer": "wait=0.1"}).json()[
                "status"
            ]
            == "queued"
        )
        problem(service.http.get(f"/v1/jobs/{running.id}/result.npy"), 409)
        horse = service.events("job started", job_id=running.id)[0]["horse_pid"]
        for job in (queued, running):
            getattr(job, end)()
        until(lambda horse=horse: not is_alive(horse))
        after = service.client.submit(trial.operator, trial.measurements).wait()
        assert after.status == "succeeded"
        problem(service.http.post(f"/v1/jobs/{after.id}/cancel"), 409)
        if end == "cancel":
            states = [(job.cancel().status, job.info.attempts) for job in (queued, running)]
            assert states == [("cancelled", 0), ("cancelled", 1)]
        else:
            problem(service.http.get(f"/v1/jobs/{running.id}"), 404)
            problem(service.http.delete(f"/v1/jobs/{running.id}"), 404)


def test_logs_carry_the_jobs_id_and_metrics_count_it(service, finished):
    job_id = finished[1]["id"]
    for message in ("job accepted", "job started", "job ended", "request"):
        assert until(lambda message=message: service.events(message, job_id=job_id))
    families = text_string_to_metric_families(service.http.get("/metrics").text)
    values = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert values["unsketch_workers",] == 1
    assert values["unsketch_jobs_finished_total", "succeeded"] >= 1
    assert values["unsketch_http_requests_total", "POST", "/v1/jobs", "200"] >= 1


@pytest.mark.slow
def test_without_workers_jobs_queue_list_and_wait_quietly(start):
    service = start(Service, workers=0)
    assert "No worker" in problem(service.http.get("/readyz"), 503)["detail"]
    ids = [service.http.post("/v1/jobs", json=body()).json()["id"] for _ in range(7)]
    service.client.job(ids[2]).cancel()
    first = service.http.get("/v1/jobs", params={"limit": 4}).json()
    service.client.job(ids[3]).delete()  # Neither this nor a new job may disturb the next page.
    ids.append(service.http.post("/v1/jobs", json=body()).json()["id"])
    second = service.http.get("/v1/jobs", params={"limit": 3, "cursor": first["next"]}).json()
    assert [job["id"] for job in first["jobs"] + second["jobs"]] == ids[6::-1]
    assert second["next"] is None
    assert [job.id for job in service.client.jobs("cancelled")] == [ids[2]]

    def reads():
        with service.redis() as redis:
            return redis.info("commandstats")["cmdstat_hmget"]["calls"]

    with ThreadPoolExecutor(60) as pool:  # More than the API has threads.
        waits = [
            pool.submit(service.http.get, f"/v1/jobs/{ids[0]}", headers=WAIT) for _ in range(60)
        ]
        until(lambda: "unsketch_waiting_clients 60" in service.http.get("/metrics").text)
        before = reads()
        time.sleep(1)
        assert reads() - before <= 120
        service.client.job(ids[0]).cancel()
        assert {wait.result().json()["status"] for wait in waits} == {"cancelled"}


@pytest.mark.slow
def test_expired_jobs_leave_no_keys(start):
    service = start(Service, retention_seconds=1)
    key = {"Idempotency-Key": "once"}
    _, cancelled = running_job(service.client)
    cancelled.cancel()
    job = service.http.post("/v1/jobs", json=body(), headers=key | WAIT).json()
    assert job["status"] == "succeeded"
    with service.redis() as redis:
        until(lambda: not stored_keys(redis))
        assert redis.hget("unsketch:counters", "reserved") == b"0"
    problem(service.http.get(job["links"]["result"]), 404)
    assert service.http.post("/v1/jobs", json=body(), headers=key).json()["id"] != job["id"]
