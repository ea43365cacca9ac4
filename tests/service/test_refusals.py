"""Bad input, limits and access. Each refusal names its cause, and queues nothing."""

import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import httpx2
import numpy as np
import pytest

from testbed.servers import Service, slow_job, until
from tests.helpers import body, npy, problem, small_trial
from tests.library.test_files import lying_npy
from unsketch import AuthenticationError, Client, JobNotFoundError

JSON = {"Content-Type": "application/json"}
OPERATOR = {"shape": [8, 7, 6], "seed": 0}
KEYS = ("first-key-8c1d5b", "second-key-77aa01")


def newest(service):
    return [job["id"] for job in service.http.get("/v1/jobs?limit=1").json()["jobs"]]


@pytest.mark.parametrize(
    ("fields", "pointer", "cure"),
    [
        ({"rank": {"tucker": [9, 3, 3]}}, "/rank/tucker", "at most 8"),
        ({"rank": {"tucker": [5, 2, 2]}}, "/rank/tucker", "Lower it to 4"),
        ({"rank": {"tucker": [2, 2]}}, "/rank/tucker", "one rank per mode"),
        ({"rank": {"tucker": 0}}, "/rank/tucker", "1 or more"),
        ({"rank": {"tucker": 2, "cp": 2}}, "/rank", "either"),
        ({"rank": {"cp": 99}}, "/rank/cp", "at most 42"),
        (
            {"rank": {"tucker": 2}, "measurements": [1.0] * 37 + [None]},
            "/measurements",
            "1 lost.*least 38",
        ),
        ({"measurements": [1.0] * 50 + [float("inf")]}, "/measurements/50", "null"),
        ({"measurements": [1.0, "2"]}, "/measurements/1", "plain number"),
        ({"measurements": None}, "/measurements", "list of numbers"),
        ({"solver": {"max_iteration": 5}}, "/solver/max_iteration", '"max_iterations"'),
        ({"solver": {"trim": 5}}, "/solver", "trim_tiht"),
        ({"solver": {"method": "trim_tiht", "trim": 260}}, "/solver/trim", "smaller"),
        ({"solver": {"time_limit": 1e9}}, "/solver/time_limit", "UNSKETCH_MAX_JOB_SECONDS"),
        ({"lable": "x"}, "/lable", '"label"'),
        ({"measurments": []}, "/measurments", '"measurements"'),
        ({"label": "\ud800"}, "/label", "unicode"),
        ({"operator": {"shape": [8, 7, 6]}}, "/operator/seed", "required"),
        (
            {"operator": {**OPERATOR, "shape": [2, 10**7]}},
            "/operator/shape",
            "UNSKETCH_MAX_MODE_SIZE",
        ),
        (
            {
                "operator": {"shape": [99] * 4, "seed": 0, "kind": "dense"},
                "measurements": [1] * 999,
            },
            "/operator",
            "GiB of memory.*face-splitting",
        ),
    ],
)
def test_a_bad_job(service, fields, pointer, cure):
    before = newest(service)
    response = service.http.post("/v1/jobs", content=json.dumps(body() | fields), headers=JSON)
    (error,) = problem(response, 422)["errors"]
    assert error["pointer"] == pointer
    assert re.search(cure, error["detail"]), error["detail"]
    assert newest(service) == before


@pytest.mark.parametrize(
    ("content", "fields", "cause"),
    [
        (npy(np.ones(99, complex)), {}, "imaginary"),
        (npy(np.array([None] * 99), allow_pickle=True), {}, "pickled"),
        (lying_npy((10**6,)), {}, "header declares"),
        (b"1.5\n\n2.5", {}, "Line 2.*blank_lines"),
        (b"1.5\n\n2.5", {"blank_lines": "lost"}, "2 measurements .and 1 lost"),
        (b"1.5", {"colum": "2"}, 'Did you mean "column"'),
        (b"1.5", {"spec": "{"}, "spec: This is not valid JSON"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_a_bad_upload(service, content, fields, cause):
    data = {"spec": json.dumps({"operator": OPERATOR}), **fields}
    response = service.http.post("/v1/jobs", data=data, files={"measurements": content})
    assert re.search(cause, problem(response, 422)["detail"])


def test_every_other_error_is_a_problem_document_too(service):
    http = service.http
    for content in (
        b"",
        b"[]",
        b"{",
        b"[" * 10**5,
        b"\xff\x00\x01",
        b'{"a": ' + b"9" * 5000 + b"}",
    ):
        problem(http.post("/v1/jobs", content=content, headers=JSON), 422)
    problem(
        http.post("/v1/jobs", content=b"x", headers={"Content-Type": "multipart/form-data"}), 422
    )
    problem(http.post("/v1/jobs", content=b"{}"), 415)
    problem(http.get("/v1/jobs?limit=0"), 422)
    problem(http.get("/v1/jobs/nonsense"), 404)
    problem(http.get("/nowhere"), 404)
    problem(http.put("/v1/jobs"), 405)
    plan = {"operator": OPERATOR, "rank": {"cp": "auto"}}
    assert "needs a rank" in problem(http.post("/v1/plan", json=plan), 422)["detail"]


def test_without_keys_foreign_pages_and_host_names_are_refused(service):
    for headers in (
        {"Origin": "https://site.example"},
        {"Origin": "null"},
        {"Host": "site.example"},
    ):
        problem(service.http.post("/v1/jobs", json=body(), headers=headers), 403)
    for headers in ({"Origin": service.url}, {"Host": "localhost:8000"}, {"Host": "[::1]:80"}):
        assert service.http.get("/v1/jobs", headers=headers).status_code == 200


def test_a_key_sees_only_its_own_and_is_never_kept(start):
    service = start(Service, api_keys=",".join(KEYS), log_level="debug")
    trial = small_trial()
    with (
        Client(service.url, api_key=KEYS[1]) as other,
        Client(service.url, api_key="wrong-key") as stranger,
    ):
        ours, theirs = (
            client.submit(trial.operator, trial.measurements, idempotency_key="same").wait()
            for client in (service.client, other)
        )
        assert [job.id for job in other.jobs()] == [theirs.id] != [ours.id]
        with pytest.raises(JobNotFoundError):
            other.job(ours.id)
        with pytest.raises(AuthenticationError):
            next(stranger.jobs())
    for route in ("result.npy", "factors.npz", "diagnostics.npz", "preview.png", "events"):
        problem(service.http.get(f"/v1/jobs/{theirs.id}/{route}"), 404)
    problem(service.http.post(f"/v1/jobs/{theirs.id}/cancel"), 404)
    problem(service.http.delete(f"/v1/jobs/{theirs.id}"), 404)
    with httpx2.Client(base_url=service.url, trust_env=False) as anonymous:
        for method, route in (("POST", "/v1/jobs"), ("POST", "/v1/plan"), ("GET", "/metrics")):
            problem(anonymous.request(method, route), 401)
        assert all(
            anonymous.get(route).is_success for route in ("/", "/docs", "/healthz", "/readyz")
        )
        anonymous.get(f"/v1/jobs/{KEYS[0]}?key={KEYS[0]}")
    service.stop()
    written = b"".join(path.read_bytes() for path in service.folder.rglob("*") if path.is_file())
    assert ours.id.encode() in written
    assert not any(key.encode() in written for key in (*KEYS, "wrong-key"))


def test_limits_on_size_queue_and_waiting(start):
    limits = {
        "max_body_bytes": "20kB",
        "max_queued_jobs": 2,
        "max_waiting_clients": 1,
        "max_modes": 3,
    }
    service = start(Service, workers=0, max_measurements=300, max_text_cells=400, **limits)
    http = service.http
    for kind in ("application/json", "multipart/form-data; boundary=x"):
        chunks = iter(
            [b'--x\r\nContent-Disposition: form-data; name="a"\r\n\r\n', *[b" " * 999] * 30]
        )
        problem(http.post("/v1/jobs", content=chunks, headers={"Content-Type": kind}), 413)
    with socket.create_connection(("127.0.0.1", service.settings["port"]), 20) as connection:
        head = "POST /v1/jobs HTTP/1.1|Host: localhost|Content-Length: 999999|"
        head += "Content-Type: application/json||"
        connection.sendall(head.replace("|", "\r\n").encode())
        assert connection.recv(12) == b"HTTP/1.1 413"
    for fields in ({"measurements": [1] * 301}, {"operator": {"shape": [2] * 4, "seed": 0}}):
        assert (
            "UNSKETCH_MAX_M" in problem(http.post("/v1/jobs", json=body() | fields), 422)["detail"]
        )
    assert (
        ".npy" in problem(http.post("/v1/jobs", json=body(measurements=[1] * 500)), 422)["detail"]
    )

    url = http.post("/v1/jobs", json=body()).headers["Location"]
    with ThreadPoolExecutor() as pool:
        wait = pool.submit(http.get, url, headers={"Prefer": "wait=50"})
        until(lambda: "unsketch_waiting_clients 1" in http.get("/metrics").text)
        assert http.post("/v1/jobs", json=body(), headers={"Prefer": "wait=50"}).status_code == 202
        for response in (
            http.get(url, headers={"Prefer": "wait=50"}),
            http.get(f"{url}/events"),
            http.post("/v1/jobs", json=body()),
        ):
            problem(response, 429)
            assert int(response.headers["Retry-After"]) > 0
        http.post(f"{url}/cancel")
        assert wait.result().json()["status"] == "cancelled"
    url = http.post("/v1/jobs", json=body()).headers["Location"]
    with pytest.raises(httpx2.ReadTimeout):
        http.get(url, headers={"Prefer": "wait=50"}, timeout=0.3)
    until(lambda: "unsketch_waiting_clients 0" in http.get("/metrics").text, 9)


@pytest.mark.slow
def test_limits_on_run_time_and_download(start):
    service = start(Service, max_job_seconds=1, max_download_bytes=2000)
    trial, options = slow_job(600)
    job = service.client.submit(trial.operator, trial.measurements, **options).wait()
    assert job.report.seconds >= 1
    assert job.report.verdict != "exact"
    job = service.client.submit(trial.operator, trial.measurements).wait()
    refusal = problem(service.http.get(f"/v1/jobs/{job.id}/result.npy"), 422)
    assert re.search("slice.*factors", refusal["detail"])
    assert job.tensor("0").shape == (15, 15)
