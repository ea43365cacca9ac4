"""What whoever runs the service can see and do."""

import json
import time

import pytest

from testbed.servers import RedisServer, Service, until
from tests.helpers import body, command, npy, post_file, problem, running_job, small_trial
from unsketch import Client, Operator

KEYS = {"tenants": "optics:key-a,lab:key-b", "metrics_keys": "key-m"}
LAB, METRICS = ({"Authorization": f"Bearer key-{k}"} for k in "bm")


def submitted(service, **headers):
    return service.http.post("/v1/jobs", json=body(), headers=headers).json()["id"]


def test_the_tenant_served_longest_ago_goes_next_within_its_cap(start):
    service = start(Service, workers=0, max_running_per_tenant=2, **KEYS)
    backlog, order = [submitted(service) for _ in range(6)], ""
    with service.leases() as lease:

        def run_next():
            own = lease()
            assert own.claim()
            own.finish("failed", {}, [])
            return "A" if own.job_id in backlog else "B"

        for _ in range(3):  # B sends each job only once A's next has started.
            order += run_next()
            submitted(service, **LAB)
            order += run_next()
        assert order == "ABABAB"
        assert [bool(lease().claim()) for _ in range(3)] == [True, True, False]
        assert service.client.job(backlog[5]).info.waiting_for == "own jobs"
        submitted(service, **LAB)
        assert run_next() == "B"
        service.client.job(backlog[3]).cancel()
        assert run_next() == "A"


def test_usage_is_shown_to_its_tenant_and_to_a_metrics_key(start):
    service = start(Service, max_storage_bytes="1GiB", max_running_per_tenant=3, **KEYS)
    http, done = service.http, service.client.job(submitted(service)).wait()
    running_job(service.client, 600)
    submitted(service)
    used = service.client.usage()
    assert (used.tenant, used.queued, used.running) == ("optics", 1, 1)
    assert (used.limits.bytes, used.limits.queued, used.limits.running) == (1 << 29, 5000, 3)
    assert used.solver_seconds == (done.info.finished_at - done.info.started_at).total_seconds()
    assert 15_000 < used.bytes < 50_000
    assert http.get("/v1/usage", headers=LAB).json()["bytes"] == 0
    shown = command("unsketch", "usage", url=service.url, api_key="key-a").stdout
    assert "1 of 5,000" in shown
    assert "of 512.0 MiB" in shown

    everyone, own = (http.get("/metrics", headers=key).text for key in (METRICS, LAB))
    assert f'unsketch_tenant_bytes{{tenant="optics"}} {used.bytes:.1f}' in everyone
    assert 'unsketch_tenant_jobs_running_limit{tenant="lab"} 3.0' in everyone
    assert ('"lab"' in own, '"optics"' in own) == (True, False)
    problem(http.get("/v1/jobs", headers=METRICS), 401)
    problem(http.get("/metrics", headers={"Authorization": "Bearer other"}), 401)
    # A proxy's own login has taken Authorization.
    behind = {"Authorization": "Bearer proxy", "X-API-Key": "key-b"}
    assert http.get("/v1/usage", headers=behind).json()["tenant"] == "lab"


@pytest.mark.slow
def test_the_operator_lists_cancels_and_pauses(start):
    service = start(Service, **KEYS)

    def server(*words):
        return command("unsketch-server", *words, "--data-dir", service.settings["data_dir"])

    _, running = running_job(service.client, 8)
    theirs, ours = submitted(service, **LAB), submitted(service)
    assert "0 jobs are still running, and 2 are queued" in server("pause", "--wait").stdout
    assert running.refresh().status == "succeeded"
    service.stop()
    service.start()
    service.await_ready()
    time.sleep(1)
    assert service.http.get("/readyz").json()["status"] == "paused"
    assert service.client.job(ours).info.waiting_for == "resume"
    listed = json.loads(server("jobs", "--json").stdout)["jobs"]
    assert [(job["tenant"], job["id"]) for job in listed] == [
        ("optics", ours),
        ("lab", theirs),
        ("optics", running.id),
    ]
    _, line = server("jobs", "--tenant", "optics", "--status", "queued").stdout.splitlines()
    assert line.split()[:3] == [ours, "optics", "queued"]
    assert "lab, optics" in server("jobs", "--tenant", "optcs").stderr
    assert server("cancel", theirs[:10]).stdout == f"Cancelled {theirs}, of lab\n"
    assert "already succeeded" in server("cancel", running.id).stderr
    assert server("cancel", "*").returncode == 2
    assert "1 jobs are queued" in server("resume").stdout
    assert service.client.job(ours).wait(30).status == "succeeded"
    assert "holds no store" in command("unsketch-server", "pause", "--data-dir", "nowhere").stderr


def test_a_long_spec_is_charged_to_its_tenant(start):
    service = start(Service, workers=0, store_memory="12MiB", **KEYS)
    origin = dict.fromkeys(["wavelengths", "bandwidths"], [0.1234567890123456] * 2500)
    while (answer := service.http.post("/v1/jobs", json=body(origin=origin))).is_success:
        pass
    assert "its share" in problem(answer, 429)["detail"]
    assert service.http.post("/v1/jobs", json=body(origin=origin), headers=LAB).status_code == 202
    page = service.http.get("/v1/jobs", params={"limit": 1000})
    assert len(page.content) < 2.5e6
    assert len(list(service.client.jobs())) == service.client.usage().queued > 30


@pytest.mark.slow
def test_redis_alone_keeps_shares_or_warns_that_it_cannot(start):
    redis, clip = start(RedisServer), Operator((128,) * 3, 0, "hadamard")
    service = start(Service, redis_url=redis.url, workers=0, **KEYS)
    until(lambda: "shares of the store are not kept" in service.log.read_text())
    assert service.client.usage().limits.bytes is None
    redis.redis.config_set("maxmemory", "30mb")
    assert service.client.usage().limits.bytes == 12 << 20
    refusal = problem(post_file(service.http, npy(range(1000)), clip), 422)["detail"]
    assert 'Tenant "optics" has a share of 12.0 MiB' in refusal
    assert "never fit" in service.client.plan(clip, 2).refusal


@pytest.mark.slow
def test_jobs_are_given_in_the_order_in_which_they_end(start):
    service, small = start(Service, workers=2), small_trial()
    until(lambda: service.http.get("/readyz").json()["workers"] == 2)
    with Client(service.url) as client:
        _, slow = running_job(client, 2)
        quick = [client.submit(small.operator, small.measurements, 2) for _ in range(2)]
        client.job(slow.id).wait()
        found = list(client.as_completed([slow, *quick[::-1]]))
    assert found == [*quick, slow]
