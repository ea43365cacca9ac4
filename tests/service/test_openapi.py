"""The OpenAPI document tells the truth."""

import json
import re

import numpy as np
import pytest

from testbed.servers import Service
from tests.helpers import ROOT, body, command, small_trial


def test_every_example_runs(service):
    paths = service.http.get("/openapi.json").json()["paths"]
    jobs, plans = (
        paths[p]["post"]["requestBody"]["content"]["application/json"]
        for p in ("/v1/jobs", "/v1/plan")
    )
    assert len(jobs["examples"]) == 2
    for example in jobs["examples"].values():
        job = service.http.post(
            "/v1/jobs", json=example["value"], headers={"Prefer": "wait=50"}
        ).json()
        assert job["report"]["verdict"] == "exact"
    assert service.http.post("/v1/plan", json=plans["example"]).json()["degrees_of_freedom"] == 535


def test_the_pages_load_nothing_from_elsewhere(service):
    for page in ("/", "/docs"):
        addresses = re.findall(r'(?:src|href)="([^"#]+)"', service.http.get(page).text)
        assert len(addresses) >= 3
        for address in set(addresses) - {"data:,"}:
            assert "//" not in address
            assert service.http.get(address).status_code == 200


@pytest.mark.slow
def test_schemathesis_finds_no_crash_and_no_mismatch(start, tmp_path):
    service = start(Service, max_wait_seconds=1, max_job_seconds=2, api_keys="fuzzer")
    job = service.http.post("/v1/jobs", json=body(), headers={"Prefer": "wait=1"}).json()
    conformance = ("status_code", "content_type", "response_headers", "response_schema")
    checks = ",".join(f"{part}_conformance" for part in conformance)
    checks += ",not_a_server_error,negative_data_rejection,ignored_auth"
    # Random ids would only ever find 404, so the reading routes get a real one.
    (tmp_path / "schemathesis.toml").write_text(
        f'[[operations]]\ninclude-method = "GET"\nparameters = {{ "path.id" = "{job["id"]}" }}\n'
    )
    ran = command(
        *(
            "schemathesis",
            "run",
            f"{service.url}/openapi.json",
            "--header",
            "Authorization: Bearer fuzzer",
        ),
        *(
            "--checks",
            checks,
            "--phases",
            "examples,coverage,fuzzing",
            "--seed",
            1,
            "--max-examples",
            25,
        ),
        cwd=tmp_path,
    )
    assert ran.returncode == 0, ran.stdout[-6000:]
    assert not service.events("request", status=500)


def test_what_is_optional_is_not_required_and_all_has_a_type(service):
    document = service.http.get("/openapi.json").json()
    schemas = document["components"]["schemas"]
    planned = schemas["PlanRequest"]["properties"]["operator"]["$ref"].rpartition("/")[2]
    assert (schemas[planned]["required"], schemas["RankSpec"].get("required")) == (["shape"], None)
    job = service.http.post("/v1/jobs", json=body(), headers={"Prefer": "wait=40"}).json()
    for field in ("spec", "links"):
        name = schemas["JobInfo"]["properties"][field]["$ref"].rpartition("/")[2]
        assert job[field].keys() <= schemas[name]["properties"].keys()
    for operations in document["paths"].values():
        for operation in operations.values():
            for response in operation["responses"].values():
                assert all(kind.get("schema") for kind in response.get("content", {}).values())


USE_THE_CLIENT = """
import json, sys
from generated import Client
from generated.api.jobs import get_job, submit_job
from generated.api.planning import plan
from generated.api.results import download_tensor
from generated.models import JobRequest, OperatorSpec, PlannedOperator, PlanRequest, RankSpec
from generated.models import SubmitJobFilesBody
from generated.types import File

client, sent = Client(sys.argv[1]), json.load(open("job.json"))
shape = sent["operator"]["shape"]
asked = PlanRequest(operator=PlannedOperator(shape=shape), rank=RankSpec(tucker=2))
assert plan.sync(client=client, body=asked).degrees_of_freedom == 38
operator = OperatorSpec(shape=shape, seed=sent["operator"]["seed"])
spec = json.dumps({"operator": operator.to_dict()})
form = SubmitJobFilesBody(measurements=File(open("b.npy", "rb"), "b.npy"), spec=spec)
for k, body in enumerate([JobRequest(operator=operator, measurements=sent["measurements"]), form]):
    job = submit_job.sync(client=client, body=body)
    job = get_job.sync(job.id, client=client, prefer="wait=40")
    assert (job.spec.operator.shape, job.links.result[-10:]) == (shape, "result.npy")
    open(f"{k}.npy", "wb").write(download_tensor.sync(job.id, client=client).payload.read())
assert "no such job" in get_job.sync("0" * 32, client=client).detail
"""


@pytest.mark.generated_client
def test_a_generated_client_submits_waits_and_downloads(service, tmp_path):
    tools, trial = ROOT / "build/generator/bin", small_trial()
    (tmp_path / "job.json").write_text(json.dumps(body(trial)))
    np.save(tmp_path / "b.npy", trial.measurements)
    generate = ["generate", "--url", f"{service.url}/openapi.json", "--meta", "none"]
    for arguments in (
        [tools / "openapi-python-client", *generate, "--output-path", "generated"],
        [tools / "python", "-c", USE_THE_CLIENT, service.url],
    ):
        ran = command(*arguments, cwd=tmp_path)
        assert ran.returncode == 0, ran.stdout + ran.stderr
    for name in ("0.npy", "1.npy"):
        np.testing.assert_allclose(np.load(tmp_path / name), trial.truth, atol=1e-6)
