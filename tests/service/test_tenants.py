"""Several teams on one server: turns, shares, and keys that come and go."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import httpx2
import numpy as np
import pytest

from testbed.servers import RedisServer, Service, Worker, until
from tests.helpers import body, npy, post_file, problem, small_trial
from unsketch import AuthenticationError, Client, Operator
from unsketch_service.policy.tenants import ticket

TENANTS = "optics:key-a,optics:key-a2,lab:key-b"
LAB = {"Authorization": "Bearer key-b"}


def test_tenants_take_turns_and_each_job_knows_its_place(start):
    redis, trial = start(RedisServer), small_trial()
    service = start(Service, redis_url=redis.url, workers=0, tenants=TENANTS, api_keys="key-c")
    with contextlib.ExitStack() as stack:
        a, b, c = (stack.enter_context(Client(service.url, api_key=f"key-{k}")) for k in "abc")
        jobs = [k.submit(trial.operator, trial.measurements, 2) for k in [a] * 5 + [b, b, b, c]]
        jobs.pop(5).cancel()
        places = [job.refresh().info.ahead for job in jobs]
        assert places == [0, 3, 5, 6, 7, 1, 4, 2]
        assert {job.info.worker_alive for job in jobs} == {False}
        worker = start(Worker, redis_url=redis.url)
        assert {job.wait(60).info.ahead for job in jobs} == {None}
        started = [event["job_id"] for event in worker.events("job started")]
        assert [started.index(job.id) for job in jobs] == places
        assert a.submit(trial.operator, trial.measurements).info.worker_alive


def test_each_has_its_share_and_a_refusal_names_it(start):
    limits = {"max_queued_jobs": 4, "max_waiting_clients": 2, "max_storage_bytes": "60MiB"}
    service = start(Service, workers=0, tenants=TENANTS, **limits)
    http, clip = service.http, Operator((128,) * 3, 0, "hadamard")
    url = post_file(http, npy(np.arange(999.0)), clip).headers["Location"]
    with service.leases() as lease:
        lease().claim()
    refusal = problem(post_file(http, npy(np.arange(999.0)), clip), 429)["detail"]
    assert refusal.startswith('Tenant "optics" has too little left of its share of the store')
    assert post_file(http, npy(np.arange(999.0)), clip, LAB).status_code == 202

    other = http.post("/v1/jobs", json=body()).headers["Location"]
    assert http.post("/v1/jobs", json=body()).status_code == 202
    refusal = problem(http.post("/v1/jobs", json=body()), 429)["detail"]
    assert refusal.startswith('Tenant "optics" has used up its share of the queue, which is 2')
    theirs = http.post("/v1/jobs", json=body(), headers=LAB).headers["Location"]

    with ThreadPoolExecutor() as pool:
        pool.submit(http.get, url, headers={"Prefer": "wait=40"})
        until(lambda: "unsketch_waiting_clients 1" in http.get("/metrics").text)
        assert '"optics"' in problem(http.get(f"{url}/events"), 429)["detail"]
        assert http.get(theirs, headers={"Prefer": "wait=0.1", **LAB}).status_code == 200
        http.delete(url)
    http.delete(other)
    assert post_file(http, npy(np.arange(999.0)), clip).status_code == 202


@pytest.mark.slow
def test_a_leaked_key_is_replaced_without_losing_its_jobs(start):
    service, trial = start(Service, workers=0, api_keys="leaked,other"), small_trial()

    def submit(client):
        return client.submit(trial.operator, trial.measurements, label="x", idempotency_key="once")

    job = submit(service.client)
    for tenants in ("optics:leaked,optics:fresh", "optics:fresh"):
        service.stop()
        service.settings |= {"api_keys": "other", "tenants": tenants}
        service.start()
        with Client(service.url, api_key="fresh") as fresh:
            assert [found.id for found in fresh.jobs("queued", label="x")] == [job.id]
            assert submit(fresh).id == job.id
    with pytest.raises(AuthenticationError):
        job.refresh()
    with Client(service.url, api_key="other") as other:
        assert list(other.jobs()) == []


def test_jobs_are_listed_by_label(service):
    trial, labels = small_trial(), ["kiln: 1\n*", "kiln", "Kiln", "kiln: 1\n*", "kíln ✓"]
    jobs = [service.client.submit(trial.operator, trial.measurements, label=x) for x in labels]
    for label in labels:
        wanted = [job.id for job in jobs[::-1] if job.info.label == label]
        assert [job.id for job in service.client.jobs(label=label)] == wanted
    jobs[-1].wait()
    jobs[3].delete()
    assert [job.id for job in service.client.jobs("succeeded", label=labels[0])] == [jobs[0].id]
    assert list(service.client.jobs("failed", label=labels[0])) == []
    found = service.http.get("/v1/jobs", params={"search": "KILN", "limit": 2}).json()
    assert [job["id"] for job in found["jobs"]] == [jobs[2].id, jobs[1].id]
    rest = service.http.get("/v1/jobs", params={"search": "KILN", "cursor": found["next"]}).json()
    assert [job["id"] for job in rest["jobs"]] == [jobs[0].id]


def test_short_ids_and_tickets_reach_only_ones_own(start):
    service = start(Service, tenants=TENANTS)
    ids = [service.http.post("/v1/jobs", json=body()).json()["id"] for _ in range(17)]
    shared = next(job_id[0] for job_id in ids if sum(i[0] == job_id[0] for i in ids) > 1)
    assert "Give more" in problem(service.http.get(f"/v1/jobs/{shared}"), 409)["detail"]
    problem(service.http.get(f"/v1/jobs/{shared}", headers=LAB), 404)
    assert service.client.job(ids[0][:9]).wait().id == ids[0]

    problem(service.http.post(f"/v1/jobs/{ids[0]}/ticket", headers=LAB), 404)
    valid = service.http.post(f"/v1/jobs/{ids[0]}/ticket").json()["ticket"]
    for path, offered, status in (
        (f"{ids[0]}/result.npy", valid, 200),
        (f"{ids[1]}/result.npy", valid, 401),
        (ids[0], valid, 401),
        (f"{ids[0]}/result.npy", f"9{valid}", 401),
        (f"{ids[0]}/result.npy", ticket("key-a", ids[0], "1000"), 401),
        (f"{ids[0]}/result.npy", ticket("key-b", ids[0]), 404),
    ):
        url = f"{service.url}/v1/jobs/{path}?ticket={offered}"
        assert httpx2.get(url, trust_env=False).status_code == status
