"""The service and the SDK behind a real nginx, set up as the manual says."""

import base64
import hashlib
import re
import socket

import httpx2
import numpy as np
import pytest

import unsketch
from testbed.problems import Trial
from testbed.servers import Process, Service, free_port, until
from tests.helpers import ROOT, body, long_trial, problem, running_job, small_trial, tool
from unsketch import Client
from unsketch_service.settings import Settings
from unsketch_service.web.forwarding import under_prefix


class Nginx(Process):
    """The manual's block at /unsketch/, and others with the faults that proxies have."""

    def __init__(self, folder, service):
        manual = re.search(r"```nginx\n(.*?)```", (ROOT / "docs/operations.md").read_text(), re.S)
        port = free_port()
        folder.mkdir(parents=True, exist_ok=True)
        password = base64.b64encode(hashlib.sha1(b"open sesame").digest()).decode()
        (folder / "users").write_text(f"guest:{{SHA}}{password}\n")
        paths = "".join(
            f"{kind}_temp_path {kind};"
            for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        )
        (folder / "nginx.conf").write_text(f"""
            daemon off; master_process off; pid nginx.pid; events {{}}
            http {{ access_log access.log; {paths} server {{
                listen 127.0.0.1:{port};
                {manual[1].replace("http://127.0.0.1:8000", service.url)}
                location /bare/ {{ proxy_pass {service.url}/; client_max_body_size 100k; }}
                location /impatient/ {{ proxy_pass {service.url}/; proxy_set_header Prefer ""; }}
                location /moved/ {{ return 308 https://new.example/v1/plan; }}
                location /login/ {{
                    proxy_pass {service.url}/; auth_basic x; auth_basic_user_file users;
                }}
            }} }}""")
        self.url = f"http://127.0.0.1:{port}"
        self.http = httpx2.Client(base_url=self.url, trust_env=False, timeout=60)
        super().__init__(folder, [tool("nginx"), "-p", folder, "-c", "nginx.conf", "-e", "stderr"])
        until(lambda: self.http.get("/bare/healthz").is_success)

    def __exit__(self, *exception):
        self.http.close()
        self.stop()


@pytest.fixture(scope="module")
def nginx(service, tmp_path_factory):
    with Nginx(tmp_path_factory.mktemp("nginx"), service) as running:
        yield running


def test_all_works_under_a_prefix(nginx, service):
    http, trial = nginx.http, long_trial(200_000)
    answer = http.post(
        "/unsketch/v1/jobs", json=body(), headers={"Origin": nginx.url, "Prefer": "wait=40"}
    )
    assert answer.headers["Location"] == answer.json()["links"]["self"]
    assert all(http.get(link).status_code == 200 for link in answer.json()["links"].values())
    assert until(lambda: service.events("request", request_id=answer.headers["X-Request-ID"]))
    assert http.get("/unsketch/v1/jobs/?limit=1").headers["Location"] == "/unsketch/v1/jobs?limit=1"
    for page in ("/unsketch", "/unsketch/docs", "/unsketch/docs/"):
        shown = http.get(page, follow_redirects=True)
        for address in set(re.findall(r'(?:src|href)="([^"#]+)"', shown.text)) - {"data:,"}:
            assert http.get(shown.url.join(address)).status_code == 200
    assert http.get("/unsketch/openapi.json").json()["servers"] == [{"url": "/unsketch"}]
    with Client(f"{nginx.url}/unsketch") as client:
        assert trial.error(client.recover(trial.operator, trial.measurements, 1)) < 1e-6
    assert Settings.model_fields["max_wait_seconds"].default < 60


def test_only_the_servers_own_page_passes(nginx, service):
    for prefix, headers, status in (
        ("/unsketch", {"Origin": "https://site.example"}, 403),
        ("/unsketch", {"Host": "site.example"}, 403),
        ("/bare", {"Origin": nginx.url, "Sec-Fetch-Site": "same-origin"}, 200),
        ("/bare", {"Origin": "http://localhost:1", "Sec-Fetch-Site": "same-site"}, 403),
        ("/bare", {"Origin": "http://localhost:1", "Forwarded": 'host="localhost:1"'}, 200),
        ("/bare", {"X-Forwarded-Host": "site.example"}, 403),
    ):
        assert nginx.http.get(f"{prefix}/v1/jobs", headers=headers).status_code == status
    rebound = {"Host": "site.example", "X-Forwarded-Host": "localhost"}
    problem(service.http.get("/v1/jobs", headers=rebound), 403)
    odd = service.http.get("/v1/jobs/", headers={"X-Forwarded-Prefix": "//site.example"})
    assert odd.headers["Location"] == "/v1/jobs"


@pytest.mark.slow
def test_a_prefix_may_be_set_and_a_login_does_not_replace_the_key(start):
    service = start(Service, workers=0, api_keys="key", root_path="login/")
    nginx = start(Nginx, service)
    with Client(
        nginx.url.replace("//", "//guest:open%20sesame@") + "/login", api_key="key"
    ) as client:
        job = client.submit(small_trial().operator, small_trial().measurements)
    assert service.http.get(job.info.links["self"]).json()["links"]["self"].startswith("/login/v1")
    with (
        Client(f"{nginx.url}/login") as client,
        pytest.raises(unsketch.AuthenticationError, match="user:password"),
    ):
        client.plan((5, 5), 1)


def test_head_allow_prefer_and_request_ids(service):
    http = service.http
    prefer = [("Prefer", "respond-async"), ("Prefer", "wait=40")]
    job = http.post("/v1/jobs", json=body(), headers=prefer).json()
    assert job["status"] == "succeeded"
    pages = ["/", "/docs", "/openapi.json", "/static/page.js", "/healthz", "/readyz", "/metrics"]
    for url in (*pages, "/v1/jobs", *job["links"].values()):
        head, get = http.head(url), http.get(url)
        assert (head.status_code, head.content) == (200, b"")
        assert head.headers["Content-Type"] == get.headers["Content-Type"]
        assert head.headers["X-Request-ID"] != get.headers["X-Request-ID"]
    for url, allowed in (
        ("/v1/jobs", {"GET", "HEAD", "POST"}),
        (job["links"]["self"], {"GET", "HEAD", "DELETE"}),
        ("/v1/plan", {"POST"}),
        ("/static/page.js", {"GET", "HEAD"}),
    ):
        assert set(http.put(url).headers["Allow"].split(", ")) == allowed
    for offered, kept in (("trace-7", True), ('"}{', False)):
        answered = http.get("/nowhere", headers={"X-Request-ID": offered}).headers["X-Request-ID"]
        assert (answered == offered) == kept
        assert until(lambda answered=answered: service.events("request", request_id=answered))


def test_the_sdk_explains_a_proxys_refusals(nginx):
    trial = long_trial()
    with (
        Client(f"{nginx.url}/bare") as client,
        pytest.raises(unsketch.InvalidInputError, match="client_max_body_size"),
    ):
        client.submit(trial.operator, trial.measurements)
    with (
        Client(f"{nginx.url}/moved") as client,
        pytest.raises(unsketch.ServiceError, match=r"to https://new\.example\. Use"),
    ):
        client.plan((5, 5), 1)


def test_the_sdk_paces_itself_where_waits_are_ignored(nginx):
    with Client(f"{nginx.url}/impatient") as client:
        _, job = running_job(client, 600)
        before = (nginx.folder / "access.log").read_text().count(job.id)
        with pytest.raises(unsketch.WaitTimeoutError):
            job.wait(1)
        assert (nginx.folder / "access.log").read_text().count(job.id) - before <= 4
        job.cancel()


def test_the_sdk_resumes_a_download_and_its_delete_survives_a_lost_answer(service, relay, tmp_path):
    trial, link = (
        Trial.random((70, 60, 50), {"tucker": 1}, 1500, 0),
        relay(service.settings["port"]),
    )
    job_id, breaks = service.client.submit(trial.operator, trial.measurements, 1).wait().id, []

    def break_often(data, is_request):
        is_due = link.carried[False] > 400_000 * (len(breaks) + 1) or b" 204 " in data[:20]
        breaks.extend([data] * is_due)
        return not is_due

    link.inspect = break_often
    with Client(f"http://127.0.0.1:{link.port}", retry_for=5) as client:
        job = client.job(job_id)
        tensor = np.load(job.download(tmp_path / "out.npy"))
        np.testing.assert_array_equal(tensor, service.client.job(job_id).tensor())
        assert len(breaks) >= 3
        assert link.carried[False] < 1.01 * tensor.nbytes
        job.delete()
        job.delete()
    assert b" 204 " in breaks[-1]


def test_a_proxy_in_the_environment_matters_only_if_it_is_used(service, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as unused:
        monkeypatch.setenv("ALL_PROXY", f"socks5://127.0.0.1:{unused.getsockname()[1]}")
        for exempt in ("service.example", ".example", "*", "other, 192.0.2.0/24"):
            monkeypatch.setenv("NO_PROXY", exempt)
            Client("http://192.0.2.1" if "/" in exempt else "http://service.example").close()
        with pytest.raises(unsketch.InvalidInputError, match=r"ALL_PROXY.*NO_PROXY"):
            Client("http://service.example")
        with Client(service.url) as client:
            assert client.plan((5, 5), 1)


@pytest.mark.parametrize("prefix", ["/v1", "/docs", "/static", "/api/v1", "/metrics", "/v1/jobs"])
@pytest.mark.parametrize(
    "path", ["/", "/v1/jobs", "/v1/jobs/ab", "/docs", "/metrics", "/static/a.js"]
)
def test_a_prefix_may_look_like_a_route(prefix, path):
    for sent in (path, prefix + path):
        assert under_prefix({"path": sent, "headers": []}, prefix)["path"] == prefix + path
