"""A restore never harms what is there."""

import zipfile

import numpy as np
import pytest

from testbed.servers import Service
from tests.helpers import ROOT, SAMPLE_TENSOR, body, command, problem
from unsketch import Client

pytestmark = pytest.mark.slow


def on(service, *words):
    return command("unsketch-server", *words, "--data-dir", service.settings["data_dir"]).stdout


def test_a_job_goes_to_its_owners_heir(start, tmp_path):
    service, file = start(Service, workers=0, api_keys="old"), tmp_path / "jobs.zip"
    job_id = service.http.post("/v1/jobs", json=body()).json()["id"]
    file.touch(0o644)
    on(service, "backup", file)
    assert file.stat().st_mode & 0o777 == 0o600
    service.client.job(job_id).delete()
    for key in ("old", "new"):
        service.stop()
        service.settings |= {"api_keys": "", "tenants": f"lab:{key}"}
        service.start()
        with Client(service.url, api_key=key) as client:
            assert list(client.jobs()) == []
    assert "Restored 1" in on(service, "restore", file)
    with Client(service.url, api_key="new") as client:
        assert client.job(job_id).status == "queued"
    mistyped = command("unsketch-server", "restore", file, "--data-dir", tmp_path / "dta")
    assert "dta held no store, so a new one was made" in mistyped.stdout


def test_newer_jobs_keep_their_key_and_their_place(start, tmp_path):
    service, file, key = start(Service, workers=0), tmp_path / "jobs.zip", {"Idempotency-Key": "k"}

    def submit(label, headers=None):
        return service.http.post("/v1/jobs", json=body(label=label), headers=headers).json()["id"]

    ids = [submit("a"), submit("b", key), submit("c"), submit("d"), submit("e")]
    on(service, "backup", file)
    for job_id in (ids[0], ids[1], ids[2], ids[4]):
        service.client.job(job_id).delete()
    ids.append(submit("newer", key))
    assert "Restored 4" in on(service, "restore", file)
    assert submit("newer", key) == ids[-1]
    listed, query = [], {"limit": 1}
    while query.get("cursor", True):
        page = service.http.get("/v1/jobs", params=query).json()
        listed, query["cursor"] = listed + [job["id"] for job in page["jobs"]], page["next"]
    assert listed == ids[::-1]
    service.client.job(ids[1]).delete()
    assert submit("newer", key) == ids[-1]


def test_a_job_that_runs_again_has_another_tag(start, tmp_path):
    service, file = start(Service), tmp_path / "jobs.zip"
    on(service, "pause")
    job = service.client.job(service.http.post("/v1/jobs", json=body()).json()["id"])
    on(service, "backup", file)
    on(service, "resume")
    tag = service.http.get(url := job.wait().info.links["result"]).headers["ETag"]
    on(service, "backup", ended := tmp_path / "ended.zip")
    for backup, status in ((ended, 200), (file, 412)):
        service.client.job(job.id).delete()
        on(service, "restore", backup)
        service.client.job(job.id).wait()
        assert service.http.get(url, headers={"If-Match": tag}).status_code == status
    problem(service.http.get(url, headers={"If-Match": tag}), 412)


@pytest.mark.parametrize("name", ["backup-1", "backup-2"])
def test_a_backup_of_an_earlier_format_is_whole(start, tmp_path, name):
    """Release dd9a768 wrote both, the first of a store that it had not yet converted."""
    service, file = (
        start(Service, api_keys="first-key,second-key"),
        ROOT / f"tests/stored/{name}.zip",
    )
    assert "is whole. It has 4 jobs" in command("unsketch-server", "verify", file).stdout
    assert "Restored 4" in on(service, "restore", file)
    jobs = list(service.client.jobs())
    assert [job.info.label for job in jobs] == ["short", "long", "done"]
    for job in jobs:
        np.testing.assert_allclose(job.tensor(), SAMPLE_TENSOR, atol=1e-4)


def test_verify_finds_what_a_restore_would_stumble_on(tmp_path):
    with zipfile.ZipFile(ROOT / "tests/stored/backup-2.zip") as source:
        members = {name: source.read(name) for name in source.namelist()}
    lost, file = next(name for name in members if name.endswith("/factors")), tmp_path / "b.zip"

    def packed(names):
        with zipfile.ZipFile(file, "w") as archive:
            for name in names:
                archive.writestr(name, members[name])
        return file.read_bytes()

    whole = packed(members)
    middle = len(whole) // 2
    for content, cause in (
        (packed(members.keys() - {lost}), "lacks its factors"),
        (whole[:middle] + b"x" + whole[middle + 1 :], "CRC"),
        (whole[:middle], "not a zip file"),
    ):
        file.write_bytes(content)
        ran = command("unsketch-server", "verify", file, cwd=tmp_path)
        assert (ran.returncode, cause in ran.stderr) == (2, True)
    assert command("unsketch-server", "restore", file, cwd=tmp_path).returncode == 2
    assert list(tmp_path.iterdir()) == [file]
