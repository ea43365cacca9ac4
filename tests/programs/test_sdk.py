"""The SDK against a real server. Faults are put into the real transport's way."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor
from uuid import uuid4

import httpx2
import numpy as np
import pytest

import unsketch
from testbed.servers import Service, free_port, slow_job, until
from tests.helpers import command, running_job, small_trial
from unsketch import Client, Operator


class Meddling(httpx2.HTTPTransport):
    def __init__(self, meddle):
        super().__init__()
        self.meddle = meddle

    def handle_request(self, request):
        response = super().handle_request(request)
        response.read()
        return self.meddle(request, response)


def test_recover_gives_arrays_and_tensorly_containers(service):
    trial, seen = small_trial(), []
    result = service.client.recover(
        trial.operator, trial.measurements, (2, 2, 2), progress=seen.append
    )
    assert trial.error(result) < 1e-6
    assert result.factors.rank == (2, 2, 2)
    assert seen[-1].iteration == result.report.iterations
    assert repr(result).startswith("<Result exact, shape (8, 7, 6)")


def test_a_job_gives_slices_and_files(service, tmp_path):
    trial = small_trial()
    job = service.client.submit(trial.operator, trial.measurements.tolist(), label="a\nb")
    np.testing.assert_allclose(job.tensor("::-2,3"), trial.truth[::-2, 3], atol=1e-6)
    assert np.load(job.download(tmp_path / "out.npy", dtype="float32")).dtype == np.float32
    assert repr(job) == f"<Job {job.id} 'a\\nb' succeeded, exact>"
    job.delete()
    with pytest.raises(unsketch.JobNotFoundError):
        job.download(tmp_path / "gone.npy")
    assert [path.name for path in tmp_path.iterdir()] == ["out.npy"]


def test_many_jobs_at_once_and_listing_across_pages(service):
    trials = [small_trial(seed) for seed in range(55)]
    jobs = [service.client.submit(trial.operator, trial.measurements) for trial in trials]
    assert sorted(job.id for job in service.client.as_completed(jobs)) == sorted(
        job.id for job in jobs
    )
    assert max(trial.error(job.result()) for trial, job in zip(trials, jobs, strict=True)) < 1e-5
    assert [job.id for job in service.client.jobs()][:55] == [job.id for job in jobs[::-1]]


def test_planning(service):
    plan = service.client.plan((15, 15, 15), 2)
    assert plan == service.client.plan(Operator((15, 15, 15), 9), {"tucker": [2, 2, 2]})
    assert (
        86
        == plan.degrees_of_freedom
        < plan.recommended_measurements
        == round(3375 / plan.compression)
    )


def test_each_failure_has_its_type(service):
    client, trial = service.client, small_trial()
    with pytest.raises(unsketch.InvalidInputError, match="at most 8") as refusal:
        client.submit(trial.operator, trial.measurements, (9, 3, 3))
    assert refusal.value.errors[0]["pointer"] == "/rank/tucker"
    with pytest.raises(unsketch.InvalidInputError, match='"tolerance"'):
        client.submit(trial.operator, trial.measurements, tolerence=1e-3)
    with pytest.raises(unsketch.NotRecoveredError, match="diverged") as failure:
        client.recover(trial.operator, trial.measurements, 2, method="tiht", step=9)
    assert failure.value.job.status == "failed"
    _, job = running_job(client, 600)
    with pytest.raises(unsketch.WaitTimeoutError, match=job.id):
        job.result(timeout=0.1)
    with pytest.raises(unsketch.WaitTimeoutError):
        next(client.as_completed([job], timeout=0.1))
    with pytest.raises(unsketch.JobCancelledError):
        job.cancel().result()
    nobody = Client(f"http://127.0.0.1:{free_port()}", retry_for=0.2)
    with nobody, pytest.raises(unsketch.ServiceUnavailableError, match="unsketch-server serve"):
        nobody.plan((5, 5), 1)
    with pytest.raises(unsketch.InvalidInputError, match="http://"):
        Client("localhost:8000")


def test_a_lost_answer_never_doubles_a_job_and_retry_after_is_obeyed(service, monkeypatch):
    faults = [httpx2.Response(503, headers={"Retry-After": "7"}), None]
    pauses, label, trial = [], str(uuid4()), small_trial()

    def meddle(request, response):
        if not faults:
            return response
        if (answer := faults.pop()) is None:
            raise httpx2.ReadError("The connection dropped after the job was accepted.")
        return answer

    monkeypatch.setattr("unsketch.client.transport.time.sleep", pauses.append)
    with Client(service.url, transport=Meddling(meddle)) as client:
        job = client.submit(trial.operator, trial.measurements, label=label)
        assert [found.id for found in client.jobs() if found.info.label == label] == [job.id]
    assert pauses[0] <= 0.1
    assert pauses[1:] == [7]


def test_fields_that_a_newer_server_adds_are_tolerated(service):
    def meddle(request, response):
        if response.headers["Content-Type"] != "application/json":
            return response
        grown = json.loads(
            response.content, object_hook=lambda d: d if "tucker" in d else d | {"new": "x"}
        )
        return httpx2.Response(response.status_code, json=grown)

    trial = small_trial()
    with Client(service.url, transport=Meddling(meddle)) as client:
        assert trial.error(client.recover(trial.operator, trial.measurements)) < 1e-6


@pytest.mark.slow
def test_a_wait_rides_out_a_restart(start):
    service, (trial, options), seen = start(Service), slow_job(2), []
    job = service.client.submit(trial.operator, trial.measurements, **options)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(job.result, 90, progress=seen.append)
        until(lambda: seen)
        service.stop(signal.SIGTERM)
        service.start()
        assert trial.error(waiting.result()) < 1e-5


def test_importing_the_sdk_and_the_command_loads_nothing_heavy():
    heavy = "{'scipy', 'tensorly', 'fastapi', 'redis', 'rq', 'unsketch.solvers'}"
    ran = command("python", "-c", f"import sys, unsketch.cli; print({heavy} & set(sys.modules))")
    assert ran.stdout == "set()\n", ran.stderr
