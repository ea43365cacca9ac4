"""The OpenAPI document tells the truth."""

import re

from benchmarks.services import Service
from tests.helpers import body, command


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
